// Package keyspec finds the keys among a Redis command's arguments.
package keyspec

import (
	"strconv"
	"strings"
)

// A Spec finds one run of keys, where the command's name is at 0. It is one of the "key specifications" of Redis 7.
type Spec struct {
	// The run begins at Index. Or it begins after Keyword, which is searched
	// for from Index on, and backwards from the end if Index is negative.
	Index   int
	Keyword string

	// If Counted, the number of keys is at CountAt and the first at FirstAt, both from the beginning.
	Counted          bool
	CountAt, FirstAt int

	// Otherwise the last key is at LastAt from the beginning, or from the end if that is negative.
	// With a Share of 2, only the first half of the remaining arguments are keys.
	LastAt, Share int

	// Step is how far apart the keys are. Less than 1 stands for 1.
	Step int
}

// An Arg is one argument of a command.
type Arg interface{ string | []byte }

// AppendKeys appends the keys that specs find among args. It finds only some, or none, if the command is malformed.
func AppendKeys[A Arg](keys []string, specs []Spec, args []A) []string {
	for _, s := range specs {
		s.Step = max(s.Step, 1)
		first, last := locate(s, args)
		for i := first; i <= min(last, len(args)-1); i += s.Step {
			keys = append(keys, string(args[i]))
		}
	}
	return keys
}

// locate returns the positions of the first and the last key. If there are none, last is less than first.
func locate[A Arg](s Spec, args []A) (first, last int) {
	begin := beginning(s, args)
	switch {
	case begin <= 0 || begin+s.CountAt >= len(args):
		return 0, -1
	case s.Counted:
		count, _ := strconv.Atoi(string(args[begin+s.CountAt]))
		count = min(max(count, 0), len(args))
		first = begin + s.FirstAt
		return first, first + (count-1)*s.Step
	case s.LastAt >= 0:
		return begin, begin + s.LastAt
	case s.Share > 1:
		return begin, begin + (len(args)-begin)/s.Share + s.LastAt
	}
	return begin, len(args) + s.LastAt
}

// beginning returns where the run begins, or 0 if its keyword is missing.
func beginning[A Arg](s Spec, args []A) int {
	if s.Keyword == "" {
		return s.Index
	}

	i, direction := s.Index, 1
	if s.Index < 0 {
		i, direction = len(args)+s.Index, -1
	}
	for ; i > 0 && i < len(args); i += direction {
		if strings.EqualFold(string(args[i]), s.Keyword) {
			return i + 1
		}
	}
	return 0
}
