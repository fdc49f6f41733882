package commands

import (
	"bytes"
	"strconv"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A keySpec finds one run of keys among a command's arguments, where the name is at 0.
// It is one of the "key specifications" of Redis 7.
type keySpec struct {
	// The run begins at index. Or it begins after keyword, which is searched
	// for from index on, and backwards from the end if index is negative.
	index   int
	keyword string

	// If counted, the number of keys is at countAt and the first at firstAt, both from the beginning.
	counted          bool
	countAt, firstAt int

	// Otherwise the last key is at lastAt from the beginning, or from the end if that is negative.
	// With a share of 2, only the first half of the remaining arguments are keys.
	lastAt, share int

	step int
}

// parseKeys reads where a command's keys are, and says whether that covers all of them.
func parseKeys(name string, info resp.Value) (specs []keySpec, complete bool) {
	listed := info.At(infoKeySpecs).Items
	if len(listed) == 0 {
		return parseOldKeys(name, info)
	}

	complete = true
	for _, v := range listed {
		flags := v.Field("flags")
		if flags.Has("not_key") { // a shard channel
			continue
		}
		spec, understood := parseSpec(v)
		if understood {
			specs = append(specs, spec)
		}
		complete = complete && understood && !flags.Has("incomplete")
	}
	return specs, complete
}

func parseSpec(v resp.Value) (spec keySpec, understood bool) {
	begin := v.Field("begin_search")
	fields := begin.Field("spec")
	switch begin.Field("type").Text {
	case "index":
		spec.index = fields.Field("index").Int()
	case "keyword":
		spec.index = fields.Field("startfrom").Int()
		spec.keyword = fields.Field("keyword").Text
	default:
		return spec, false
	}

	find := v.Field("find_keys")
	fields = find.Field("spec")
	spec.step = fields.Field("keystep").Int()
	switch find.Field("type").Text {
	case "range":
		spec.lastAt = fields.Field("lastkey").Int()
		spec.share = fields.Field("limit").Int()
	case "keynum":
		spec.counted = true
		spec.countAt = fields.Field("keynumidx").Int()
		spec.firstAt = fields.Field("firstkey").Int()
	default:
		return spec, false
	}
	return spec, spec.step > 0 && spec.countAt >= 0 && spec.firstAt >= 0
}

// parseOldKeys reads the one range that servers before Redis 7 give.
func parseOldKeys(name string, info resp.Value) (specs []keySpec, complete bool) {
	if name == "eval" || name == "evalsha" {
		return []keySpec{{index: 2, counted: true, firstAt: 1, step: 1}}, true
	}

	flags := info.At(infoFlags)
	first := info.At(infoFirstKey).Int()
	spec := keySpec{index: first, lastAt: info.At(infoLastKey).Int(), step: info.At(infoKeyStep).Int()}
	if spec.lastAt > 0 {
		spec.lastAt -= first
	}
	if first > 0 && spec.step > 0 && !flags.Has("pubsub") {
		specs = append(specs, spec)
	}
	return specs, !flags.Has("movablekeys")
}

// AppendKeys appends the keys among args. It finds only some, or none, if the command is malformed.
func (c *Command) AppendKeys(keys []string, args [][]byte) []string {
	for _, spec := range c.keys {
		first, last := spec.locate(args)
		for i := first; i <= min(last, len(args)-1); i += spec.step {
			keys = append(keys, string(args[i]))
		}
	}
	return keys
}

// locate returns the positions of the first and the last key. If there are none, last is less than first.
func (s keySpec) locate(args [][]byte) (first, last int) {
	begin := s.begin(args)
	switch {
	case begin <= 0 || begin+s.countAt >= len(args):
		return 0, -1
	case s.counted:
		count, _ := strconv.Atoi(string(args[begin+s.countAt]))
		count = min(max(count, 0), len(args))
		first = begin + s.firstAt
		return first, first + (count-1)*s.step
	case s.lastAt >= 0:
		return begin, begin + s.lastAt
	case s.share > 1:
		return begin, begin + (len(args)-begin)/s.share + s.lastAt
	}
	return begin, len(args) + s.lastAt
}

// begin returns where the run begins, or 0 if its keyword is missing.
func (s keySpec) begin(args [][]byte) int {
	if s.keyword == "" {
		return s.index
	}

	i, direction := s.index, 1
	if s.index < 0 {
		i, direction = len(args)+s.index, -1
	}
	for ; i > 0 && i < len(args); i += direction {
		if bytes.EqualFold(args[i], []byte(s.keyword)) {
			return i + 1
		}
	}
	return 0
}
