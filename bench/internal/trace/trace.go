// Package trace reads recorded traffic: the uses of keys, with their times if the files have them.
//
// A file is decoded (encoding.go), its format is chosen by trying each on its first lines
// (detect.go), and then its lines are parsed (file.go). Most formats only split a line into
// named fields, among which mapping.go finds the time, the key and the method. The uses
// of all files are sorted together (sort.go), and can then be gone through more than once.
package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// A Format is a kind of trace. The zero value means that it is to be detected.
type Format string

// The formats.
const (
	Keys     Format = "keys"     // one key a line, without times
	CSV      Format = "csv"      // rows of cells, mostly under a header
	Access   Format = "access"   // any line of text with a time and a request
	JSON     Format = "json"     // an object a line
	Labelled Format = "labelled" // logfmt and LTSV
	W3C      Format = "w3c"      // IIS and CloudFront
	Twitter  Format = "twitter"  // its public cache traces
	Redis    Format = "redis"    // the output of redis-cli monitor
)

// A Kind is what a use does to its key.
type Kind uint8

// The kinds.
const (
	Write Kind = iota
	Read
	// InnerRead is a read inside a script or a write, which no cache can serve.
	InnerRead
	// Other is a request such as OPTIONS, which neither gets a value nor changes it.
	Other
)

// IsRead says whether k is either kind of read.
func (k Kind) IsRead() bool { return k == Read || k == InnerRead }

// A Use is one use of a key.
type Use struct {
	Time time.Time // zero if the trace has no times
	Key  string
	Kind Kind
}

// Options say how to read files. The zero value detects everything.
type Options struct {
	Format Format
	// These name fields or columns, or give their numbers from 1. A MethodField of "none" makes every use a read.
	KeyField, TimeField, MethodField string
	// TimeUnit, if set, is the unit of times that are numbers. It must divide a second.
	TimeUnit time.Duration
	// KeepQuery leaves the query in a request's key.
	KeepQuery bool

	// NeedTimes makes it an error if a file has no times, and RefuseTimes if it has.
	NeedTimes, RefuseTimes bool

	// Warn is told of each line that is skipped, and Progress now and then of the lines read. Both may be nil.
	Warn     func(error)
	Progress func(lines int)
}

// A File is a name for messages, and a way to open it.
type File struct {
	Name string
	Open func() (io.ReadCloser, error)
}

// FileAt returns the file at a path.
func FileAt(path string) File {
	return File{Name: path, Open: func() (io.ReadCloser, error) { return os.Open(path) }}
}

// A Layout says how a file was read.
type Layout struct {
	File   string
	Format Format
	// These are empty where the format has no such field, or no choice of one.
	KeyField, TimeField, MethodField string
	ExampleKey                       string

	timed     bool
	bySender  bool
	inSeconds bool // the times are small numbers, whose unit has been assumed
}

// A Trace is the uses of one or more files. Close it.
type Trace struct {
	Layouts []Layout
	Lines   int // that were read, without empty ones and headers
	Skipped int // lines that could not be read
	Queries Queries
	// Keyless counts, by name, the Redis commands in which no key was found.
	Keyless map[string]int

	sorter      sorter
	onTheSecond int64 // uses whose time has no fraction
}

// Load reads files to their ends.
func Load(ctx context.Context, files []File, o Options) (*Trace, error) {
	t := &Trace{Keyless: map[string]int{}, sorter: sorter{maxBytes: sortMemory}}
	for _, file := range files {
		err := t.add(ctx, file, o)
		if err != nil && file.Name != "" && !errors.Is(err, os.ErrNotExist) {
			err = fmt.Errorf("%s: %w", file.Name, err)
		}
		if err != nil {
			t.Close()
			return nil, err
		}
	}

	if len(t.Layouts) == 0 {
		return nil, errors.New("the trace is empty")
	}
	return t, nil
}

// Close removes the trace's temporary file, if it needed one.
func (t *Trace) Close() { t.sorter.close() }

// Timed says whether the uses have times.
func (t *Trace) Timed() bool { return t.Layouts[0].timed }

// WholeSeconds says whether more times lack a fraction than would by chance, so that those stand for their whole second.
func (t *Trace) WholeSeconds() bool { return t.onTheSecond*4 > t.sorter.count }

// BySender says whether the keys are not what the requests asked for, but something like who sent them.
func (t *Trace) BySender() bool { return t.Layouts[0].bySender }

// Each calls visit for every use, and stops at its first error.
//
// Uses with times come in the order of those, and then of their keys and kinds. So the
// order of the lines makes no difference at all. Uses without times come as they were read.
func (t *Trace) Each(visit func(Use) error) error {
	timed := t.Timed()
	return t.sorter.each(func(order int64, key string, kind Kind) error {
		use := Use{Key: key, Kind: kind}
		if timed {
			use.Time = time.Unix(0, order)
		}
		return visit(use)
	})
}
