package bench

import (
	"fmt"
	"strings"
)

const (
	maxClientKeys = 1_000_000_000
	maxDraws      = 1 << 21
	// maxKeyListText bounds a keyList's memory, whatever the lengths of its keys.
	maxKeyListText = 256 << 20
)

// A keyList is keys that start like sampleKey. They are drawn beforehand and read in order,
// as a caller has its key at hand, and does not wait for memory to fetch it.
type keyList struct {
	text    string
	lengths []uint16 // of the keys in text
	index   int      // of the next key
	start   int
}

// newKeyList draws about uses keys of a workload. Each key has one of the lengths, and always the same.
func newKeyList(workload Workload, distinct int, keyLengths Mix, uses float64) (*keyList, error) {
	if workload != Zipf && workload != Uniform {
		return nil, fmt.Errorf("real clients have no workload %q; use zipf or uniform", workload)
	}
	if distinct < 1 || distinct > maxClientKeys {
		return nil, fmt.Errorf("keys must be 1 to 1,000,000,000, not %d", distinct)
	}
	nextNumber, err := keySequence(workload, uint64(distinct))
	if err != nil {
		return nil, err
	}
	lengths, err := keyLengths.keyLengths()
	if err != nil {
		return nil, err
	}

	list := new(keyList)
	var text strings.Builder
	draws := 1 + int(min(maxDraws, uses))
	for len(list.lengths) < draws && text.Len() < maxKeyListText {
		number := nextNumber()
		length := lengths[number%uint64(len(lengths))]
		fmt.Fprintf(&text, "%s%0*d", sampleKey[:prefixSize], length-prefixSize, number)
		list.lengths = append(list.lengths, uint16(length))
	}
	list.text = text.String()
	return list, nil
}

func (l *keyList) next() string {
	if l.index == len(l.lengths) {
		l.index = 0
		l.start = 0
	}
	key := l.text[l.start:][:l.lengths[l.index]]
	l.index++
	l.start += len(key)
	return key
}
