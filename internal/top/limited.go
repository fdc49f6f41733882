package top

import (
	"cmp"
	"slices"

	"github.com/hotkey/hotkey/proto"
)

// A LimitedKey is a key that is over its rate limit, or has been in the last ten seconds.
type LimitedKey struct {
	Key string `json:"key"` // in its wire form
	// These are means of the last few seconds, over all instances.
	AdmittedPerSecond float64 `json:"admitted_per_second"`
	RefusedPerSecond  float64 `json:"refused_per_second"`

	Rule           string  `json:"rule"` // its key or pattern
	LimitPerSecond float64 `json:"limit_per_second"`
	// Shadow says that the refused requests were let through all the same.
	Shadow bool `json:"shadow"`
}

// joinLimited returns up to limit of the workers' limited keys, the most refused first, and how many there are.
func joinLimited(rankings []*proto.Ranking, limit int) (keys []LimitedKey, count int) {
	// A key that has just moved is listed by two workers. The new one has the higher rates, and both would be too much.
	byKey := map[string]*proto.LimitedKey{}
	requests := func(k *proto.LimitedKey) float64 { return k.GetAdmitted() + k.GetRefused() }
	for _, r := range rankings {
		count += int(r.GetLimitedCount())
		for _, k := range r.GetLimited() {
			other := byKey[k.GetKey()]
			if other != nil {
				count--
			}
			if requests(k) >= requests(other) {
				byKey[k.GetKey()] = k
			}
		}
	}

	keys = []LimitedKey{}
	for key, k := range byKey {
		keys = append(keys, LimitedKey{
			Key:               key,
			AdmittedPerSecond: round(k.GetAdmitted(), 2),
			RefusedPerSecond:  round(k.GetRefused(), 2),
			Rule:              k.GetRule(),
			LimitPerSecond:    k.GetLimit(),
			Shadow:            k.GetShadow(),
		})
	}
	slices.SortFunc(keys, func(a, b LimitedKey) int {
		return cmp.Or(cmp.Compare(b.RefusedPerSecond, a.RefusedPerSecond), cmp.Compare(a.Key, b.Key))
	})
	return keys[:min(len(keys), limit)], count
}
