package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

const (
	// sortMemory is how much is sorted at once. A longer trace is merged from a temporary file.
	sortMemory = 32 << 20
	itemSize   = 16
	// runBuffer is the memory that merging takes for each sortMemory of the trace.
	runBuffer = 16 << 10
)

// A sorter is an external merge sort of uses.
type sorter struct {
	maxBytes int
	count    int64

	items []item // that have not been written out
	text  []byte // their keys, one after another

	file *os.File
	ends []int64 // of the sorted runs in it
}

type item struct {
	order  int64
	start  uint32
	length uint16
	kind   Kind
}

func (s *sorter) keyOf(i item) []byte { return s.text[i.start:][:i.length] }

func (s *sorter) add(order int64, key string, kind Kind) error {
	s.count++
	s.items = append(s.items, item{order: order, start: uint32(len(s.text)), length: uint16(len(key)), kind: kind})
	s.text = append(s.text, key...)
	if len(s.items)*itemSize+len(s.text) < s.maxBytes {
		return nil
	}
	return s.spill()
}

func (s *sorter) sortItems() {
	slices.SortFunc(s.items, func(a, b item) int {
		if a.order != b.order {
			return cmp.Compare(a.order, b.order)
		}
		return cmp.Or(bytes.Compare(s.keyOf(a), s.keyOf(b)), cmp.Compare(a.kind, b.kind))
	})
}

// spill writes the items out as one run. Each is the step from the last order, the kind, the key's length, and the key.
func (s *sorter) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "hotkey-trace-"); err != nil {
			return sortError(err)
		}
		_ = os.Remove(s.file.Name()) // so that it goes however the process ends
	}

	s.sortItems()
	out := bufio.NewWriter(s.file)
	last := int64(0)
	for _, i := range s.items {
		encoded := binary.AppendVarint(out.AvailableBuffer(), i.order-last)
		encoded = binary.AppendUvarint(append(encoded, byte(i.kind)), uint64(i.length))
		_, _ = out.Write(append(encoded, s.keyOf(i)...)) // Flush returns the error
		last = i.order
	}
	if err := out.Flush(); err != nil {
		return sortError(err)
	}

	end, err := s.file.Seek(0, io.SeekCurrent)
	s.ends = append(s.ends, end)
	s.items, s.text = s.items[:0], s.text[:0]
	return err
}

func sortError(err error) error {
	return fmt.Errorf("cannot sort the trace in a temporary file; set TMPDIR to a directory with room: %w", err)
}

func (s *sorter) close() {
	if s.file != nil {
		_ = s.file.Close()
	}
}

// each visits all that has been added, in order.
func (s *sorter) each(visit func(order int64, key string, kind Kind) error) error {
	if s.file != nil {
		return s.merge(visit)
	}
	s.sortItems()
	for _, i := range s.items {
		if err := visit(i.order, string(s.keyOf(i)), i.kind); err != nil {
			return err
		}
	}
	return nil
}

func (s *sorter) merge(visit func(order int64, key string, kind Kind) error) error {
	if len(s.items) > 0 {
		if err := s.spill(); err != nil {
			return err
		}
	}
	s.items, s.text = nil, nil

	var runs runHeap
	start := int64(0)
	for _, end := range s.ends {
		r := &run{input: bufio.NewReaderSize(io.NewSectionReader(s.file, start, end-start), runBuffer)}
		if err := r.next(); err != nil {
			return sortError(err)
		}
		heap.Push(&runs, r)
		start = end
	}

	for len(runs) > 0 {
		r := runs[0]
		if err := visit(r.order, r.key, r.kind); err != nil {
			return err
		}
		switch err := r.next(); {
		case err == nil:
			heap.Fix(&runs, 0)
		case errors.Is(err, io.EOF):
			heap.Pop(&runs)
		default:
			return sortError(err)
		}
	}
	return nil
}

// A run reads one sorted part of the file, and holds its current use.
type run struct {
	input *bufio.Reader
	order int64
	key   string
	kind  Kind
}

func (r *run) next() error {
	step, err := binary.ReadVarint(r.input)
	if err != nil {
		return err
	}
	kind, kindErr := r.input.ReadByte()
	length, lengthErr := binary.ReadUvarint(r.input)
	key, keyErr := r.input.Peek(int(length))
	if err := errors.Join(kindErr, lengthErr, keyErr); err != nil {
		return errors.New(err.Error()) // so that it is not taken for the run's end
	}

	r.order += step
	r.kind = Kind(kind)
	if r.key != string(key) {
		r.key = string(key)
	}
	_, err = r.input.Discard(len(key))
	return err
}

// A runHeap has the run with the earliest use on top.
type runHeap []*run

func (h runHeap) Len() int      { return len(h) }
func (h runHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *runHeap) Push(r any)   { *h = append(*h, r.(*run)) }

func (h runHeap) Less(i, j int) bool {
	a, b := h[i], h[j]
	if a.order != b.order {
		return a.order < b.order
	}
	return cmp.Or(strings.Compare(a.key, b.key), cmp.Compare(a.kind, b.kind)) < 0
}

func (h *runHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
