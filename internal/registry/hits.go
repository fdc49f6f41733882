package registry

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	hitSeparator = "#**#"
	hitCountsTTL = 30 * time.Second
	// Time zones differ from UTC by multiples of this.
	zoneStep = 15 * time.Minute
	// A new etcd value is started once the labels reach this many bytes, well below etcd's request size limit.
	fullHitsValue = 256 << 10
)

// A RuleSecond names one second of one rule's uses.
type RuleSecond struct {
	Rule   string // the rule's key
	Second int64  // Unix time
}

// Hits is how many uses there were, and how many of them found their key hot.
type Hits struct{ Hot, Total int64 }

// Label returns the rule and second as JD writes them, which is in local time and without a zone.
func (r RuleSecond) Label() string {
	return r.Rule + hitSeparator + time.Unix(r.Second, 0).Format(time.DateTime)
}

// ParseRuleSecond parses a label that was sent at the given time. Labels have no time zone, but
// are sent within minutes, so it assumes the zone that puts the label's time nearest to sent.
func ParseRuleSecond(label string, sent time.Time) (RuleSecond, bool) {
	cut := strings.LastIndex(label, hitSeparator)
	if cut < 0 {
		return RuleSecond{}, false
	}
	local, err := time.Parse(time.DateTime, label[cut+len(hitSeparator):])
	if err != nil {
		return RuleSecond{}, false
	}
	zone := local.Sub(sent).Round(zoneStep)
	return RuleSecond{Rule: label[:cut], Second: local.Add(-zone).Unix()}, true
}

// PutHits publishes an app's hit counts for the console.
func (r *Registry) PutHits(ctx context.Context, app, worker string, hits map[RuleSecond]Hits) error {
	now := time.Now().UnixMilli()
	for i, value := range encodeHits(app, hits) {
		// A name ends in the time, so each further value takes the next millisecond.
		name := fmt.Sprintf("%s-%d", worker, now+int64(i))
		if err := r.Put(ctx, HitCounts.Key(app, name), value, hitCountsTTL); err != nil {
			return err
		}
	}
	return nil
}

// encodeHits returns hits as values of HitCounts, as many as their size needs.
func encodeHits(app string, hits map[RuleSecond]Hits) []string {
	var values []string
	counts := map[string]string{}
	size := 0
	for at, h := range hits {
		label := app + hitSeparator + at.Label()
		counts[label] = fmt.Sprintf("%d-%d", h.Hot, h.Total)
		size += len(label)
		if size >= fullHitsValue {
			values = append(values, toJSON(counts))
			clear(counts)
			size = 0
		}
	}
	if len(counts) > 0 {
		values = append(values, toJSON(counts))
	}
	return values
}

// Hits reads an entry of HitCounts, leaving out what it cannot read.
func (e Entry) Hits() map[RuleSecond]Hits {
	stamp := e.Name[strings.LastIndex(e.Name, "-")+1:]
	sent, err := strconv.ParseInt(stamp, 10, 64)
	if err != nil {
		return nil
	}
	var counts map[string]string
	if err := json.Unmarshal([]byte(e.Value), &counts); err != nil {
		return nil
	}

	hits := map[RuleSecond]Hits{}
	for label, count := range counts {
		label, ofThisApp := strings.CutPrefix(label, e.Scope+hitSeparator)
		at, goodLabel := ParseRuleSecond(label, time.UnixMilli(sent))
		h, goodCount := parseHits(count)
		if ofThisApp && goodLabel && goodCount {
			hits[at] = hits[at].Plus(h)
		}
	}
	return hits
}

// parseHits reads HOT-TOTAL, such as "3-10".
func parseHits(text string) (Hits, bool) {
	var h Hits
	if _, err := fmt.Sscanf(text, "%d-%d", &h.Hot, &h.Total); err != nil {
		return Hits{}, false
	}
	return h, h.Hot >= 0 && h.Total >= 0
}

// Plus returns the sum of two counts.
func (h Hits) Plus(other Hits) Hits {
	return Hits{Hot: h.Hot + other.Hot, Total: h.Total + other.Total}
}
