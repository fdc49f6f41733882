package commands

import (
	"github.com/hotkey/hotkey/internal/keyspec"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// parseKeys reads where a command's keys are, and says whether that covers all of them.
func parseKeys(name string, info resp.Value) (specs []keyspec.Spec, complete bool) {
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

func parseSpec(v resp.Value) (spec keyspec.Spec, understood bool) {
	begin := v.Field("begin_search")
	fields := begin.Field("spec")
	switch begin.Field("type").Text {
	case "index":
		spec.Index = fields.Field("index").Int()
	case "keyword":
		spec.Index = fields.Field("startfrom").Int()
		spec.Keyword = fields.Field("keyword").Text
	default:
		return spec, false
	}

	find := v.Field("find_keys")
	fields = find.Field("spec")
	spec.Step = fields.Field("keystep").Int()
	switch find.Field("type").Text {
	case "range":
		spec.LastAt = fields.Field("lastkey").Int()
		spec.Share = fields.Field("limit").Int()
	case "keynum":
		spec.Counted = true
		spec.CountAt = fields.Field("keynumidx").Int()
		spec.FirstAt = fields.Field("firstkey").Int()
	default:
		return spec, false
	}
	return spec, spec.Step > 0 && spec.CountAt >= 0 && spec.FirstAt >= 0
}

// parseOldKeys reads the one range that servers before Redis 7 give.
func parseOldKeys(name string, info resp.Value) (specs []keyspec.Spec, complete bool) {
	if name == "eval" || name == "evalsha" {
		return []keyspec.Spec{{Index: 2, Counted: true, FirstAt: 1, Step: 1}}, true
	}

	flags := info.At(infoFlags)
	first := info.At(infoFirstKey).Int()
	spec := keyspec.Spec{Index: first, LastAt: info.At(infoLastKey).Int(), Step: info.At(infoKeyStep).Int()}
	if spec.LastAt > 0 {
		spec.LastAt -= first
	}
	if first > 0 && spec.Step > 0 && !flags.Has("pubsub") {
		specs = append(specs, spec)
	}
	return specs, !flags.Has("movablekeys")
}

// AppendKeys appends the keys among args.
func (c *Command) AppendKeys(keys []string, args [][]byte) []string {
	return keyspec.AppendKeys(keys, c.keys, args)
}
