package bench

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/hotkey/hotkey/proto"
)

// A Mix is numbers with commas between them, each of which is used equally often. So in "14,14,74"
// a third are 74. It is text, and not a slice, so that options which hold one can be compared.
type Mix string

// maxCount is the highest count of a report. Much more would bring unreachableRules within reach.
const maxCount = 500

// keyLengths reads m as lengths of keys. Without any, all keys are as long as sampleKey.
func (m Mix) keyLengths() ([]int, error) {
	return m.numbers("key lengths", len(sampleKey), proto.MaxKey)
}

// counts reads m as counts of reports. Without any, all are 1.
func (m Mix) counts() ([]int, error) {
	return m.numbers("counts", 1, maxCount)
}

// numbers returns the numbers of m, or only the lowest allowed if m is empty.
func (m Mix) numbers(what string, lowest, highest int) ([]int, error) {
	if m == "" {
		return []int{lowest}, nil
	}

	var numbers []int
	for text := range strings.SplitSeq(string(m), ",") {
		n, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || n < lowest || n > highest {
			return nil, fmt.Errorf("%s must be numbers from %d to %d with commas between them, not %q", what, lowest, highest, m)
		}
		numbers = append(numbers, n)
	}
	return numbers, nil
}

// deal returns n of the numbers, each equally often, in random order.
func deal(random *rand.Rand, numbers []int, n int) []int {
	dealt := make([]int, n)
	for i := range dealt {
		dealt[i] = numbers[i%len(numbers)]
	}
	random.Shuffle(n, func(i, j int) { dealt[i], dealt[j] = dealt[j], dealt[i] })
	return dealt
}

// padKey lengthens a key to this many bytes.
func padKey(key string, length int) string {
	return key + strings.Repeat("x", length-len(key))
}
