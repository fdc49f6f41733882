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

// ParseRuleSecond reads a label that was sent at the given time. Since labels
// are sent within minutes, the writer's zone is the one that puts it nearest.
func ParseRuleSecond(label string, sent time.Time) (RuleSecond, bool) {
	cut := strings.LastIndex(label, hitSeparator)
	if cut < 0 {
		return RuleSecond{}, false
	}
	local, err := time.Parse(time.DateTime, label[cut+len(hitSeparator):])
	zone := local.Sub(sent).Round(zoneStep)
	return RuleSecond{label[:cut], local.Add(-zone).Unix()}, err == nil
}

// PutHits publishes an app's hit counts for the console.
func (r *Registry) PutHits(ctx context.Context, app, worker string, hits map[RuleSecond]Hits) error {
	const valueSize = 256 << 10 // well below what etcd takes in a request
	values, size, left := map[string]string{}, 0, len(hits)
	stamp := time.Now().UnixMilli()
	for at, h := range hits {
		label := app + hitSeparator + at.Label()
		values[label] = fmt.Sprintf("%d-%d", h.Hot, h.Total)
		if size, left = size+len(label), left-1; size < valueSize && left > 0 {
			continue
		}
		if err := r.Put(ctx, HitCounts.Key(app, fmt.Sprintf("%s-%d", worker, stamp)), toJSON(values), hitCountsTTL); err != nil {
			return err
		}
		values, size, stamp = map[string]string{}, 0, stamp+1
	}
	return nil
}

// Hits reads an entry of HitCounts, leaving out what it cannot read.
func (e Entry) Hits() map[RuleSecond]Hits {
	var values map[string]string
	sent, err := strconv.ParseInt(e.Name[strings.LastIndex(e.Name, "-")+1:], 10, 64)
	if err != nil || json.Unmarshal([]byte(e.Value), &values) != nil {
		return nil
	}
	hits := map[RuleSecond]Hits{}
	for label, value := range values {
		var h Hits
		label, ours := strings.CutPrefix(label, e.Scope+hitSeparator)
		at, ok := ParseRuleSecond(label, time.UnixMilli(sent))
		if _, err := fmt.Sscanf(value, "%d-%d", &h.Hot, &h.Total); ours && ok && err == nil && h.Hot >= 0 && h.Total >= 0 {
			hits[at] = hits[at].Plus(h)
		}
	}
	return hits
}

// Plus returns the sum of two counts.
func (h Hits) Plus(other Hits) Hits { return Hits{h.Hot + other.Hot, h.Total + other.Total} }
