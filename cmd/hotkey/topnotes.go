package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/top"
)

const olderWorkersNote = "The list is partial. Workers of an older release measure no bytes, writes, groups or patterns."

// notes say what the list lacks, and what its marks mean.
func (v topView) notes() (notes []string) {
	for _, m := range v.list.Missing {
		notes = append(notes, show.Lines(fmt.Sprintf("The list is partial. Worker %s: %s", show.Text(m.Worker), m.Reason)))
	}
	if v.list.OlderWorkers && v.query.NeedsSample() {
		notes = append(notes, olderWorkersNote)
	}
	if state := cmp.Or(v.state(), v.advice()); state != "" {
		notes = append(notes, state)
	}

	if v.list.SilentClients {
		notes = append(notes, v.atLeast()+" at least: Java and older Go clients report neither hot keys nor those without a rule.")
	}
	if v.list.UsesLost {
		notes = append(notes, v.atLeast()+" at least: some uses came too late, or could not be sent.")
	}
	keyEstimated := slices.ContainsFunc(v.list.Keys, func(k top.Key) bool { return k.Estimated && !k.LowerBound })
	groupEstimated := slices.ContainsFunc(v.list.Groups, func(g top.Group) bool { return g.Estimated && !g.LowerBound })
	if keyEstimated || groupEstimated {
		notes = append(notes, "~ an estimate from a small sample.")
	}
	if slices.ContainsFunc(v.list.Keys, func(k top.Key) bool { return k.PinWithoutRule }) {
		notes = append(notes, "pinned: the key is not hot until a rule with a threshold matches it.")
	}
	if len(notes) > 0 && !v.isEmpty() {
		notes = slices.Insert(notes, 0, "")
	}
	return notes
}

// state says why the list is empty or may lack keys, if it is or may.
func (v topView) state() string {
	empty := v.isEmpty()
	switch {
	case v.unanswered:
		return "No worker has answered."
	case empty && v.list.NoClients && v.list.NoRules:
		return "This app has no rules and no clients. Check its name; hotkey status lists the apps."
	case empty && v.list.NoClients:
		return "No client of this app is connected."
	case empty && v.list.NoRules && !v.query.All:
		return "This app has no rules. --all shows keys without one, and --group family sums them."
	case v.list.WarmingUp:
		return "Still gathering: keys may be missing for a few seconds."
	case v.query.By == top.ByBytes && v.list.Total.BytesPerSecond == nil:
		return "No bytes are measured. That takes a proxy, or a Go cache with CountBytes."
	case v.query.By == top.ByWrites && v.list.Total.WritesPerSecond == nil:
		return "No writes are measured. That takes a proxy."
	case v.query.Group == top.Nodes && v.list.Total.WritesPerSecond == nil:
		return "No nodes are known. That takes a proxy."
	case empty && v.query.All:
		return "No such key has been seen in the last seconds."
	case empty:
		return "No such key with a rule has been seen in the last seconds. --all shows the others too."
	default:
		return ""
	}
}

// advice points out traffic that the list does not show.
func (v topView) advice() string {
	var listed float64
	for _, k := range v.list.Keys {
		listed += k.UsesPerSecond
	}
	narrowed := v.query.Prefix != "" || v.query.Key != "" || v.query.NeedsSample()
	total := v.list.Total.UsesPerSecond
	if narrowed || v.list.WarmingUp || v.isEmpty() || listed >= total/2 {
		return ""
	}
	if v.query.All {
		return fmt.Sprintf("These keys have %s of the uses. --group family shows the rest.", percent(listed/total))
	}
	return fmt.Sprintf("These keys have %s of the uses. --group family shows the rest, and --all keys without a rule.", percent(listed/total))
}
