package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/rules"
)

// removalMark is what a Java client writes under Pins, just before it deletes the key.
const removalMark = "#[DELETE]#"

// Pinned says whether an entry of Pins makes its key hot. If not, it cools the key.
func (e Entry) Pinned() bool { return !e.Deleted && e.Value != removalMark }

// ErrNoRule means that a key cannot be hot, since its rule is what gives it a duration.
var ErrNoRule = errors.New("no rule matches")

// CheckMatched returns ErrNoRule if none of the app's stored rules matches key.
func (r *Registry) CheckMatched(ctx context.Context, app, key string) error {
	stored, err := r.Get(ctx, Rules, app)
	if err != nil {
		return err
	}
	list, faults := rules.Load([]byte(stored.Value), nil)
	if len(faults) > 0 {
		// Clients keep their last good rules, which can no longer be read here.
		return nil
	}
	if rules.NewSet(list).Match(key) == nil {
		return fmt.Errorf("%w %.60q in app %q, so it cannot be hot; check the spelling, or add a rule first",
			ErrNoRule, key, app)
	}
	return nil
}

// Pin makes key hot on every instance of app for ttl, or until Unpin if ttl is zero.
func (r *Registry) Pin(ctx context.Context, app, key string, ttl time.Duration) error {
	if err := r.CheckMatched(ctx, app, key); err != nil {
		return err
	}
	if ttl <= 0 {
		return r.put(ctx, Pins.Key(app, key), formatStamp(time.Now()), 0)
	}
	return r.putLeased(ctx, Pins.Key(app, key), ttl, func() (string, int64) {
		now := time.Now()
		return formatStamp(now), pinLeaseID(now, ttl)
	})
}

// Unpin deletes the key's pin, which cools it, and says whether there was one.
func (r *Registry) Unpin(ctx context.Context, app, key string) (bool, error) {
	return r.delete(ctx, Pins.Key(app, key))
}

// Remove cools the key everywhere, pinned or not, as Java clients do it.
func (r *Registry) Remove(ctx context.Context, app, key string) error {
	if err := r.Put(ctx, Pins.Key(app, key), removalMark, time.Second); err != nil {
		return err
	}
	return r.discard(ctx, Pins.Key(app, key))
}

// Whitelist returns the keys in a value of Whitelists.
func Whitelist(value string) (keys []string) {
	for key := range strings.SplitSeq(value, ",") {
		key = strings.TrimSpace(key)
		if key != "" {
			keys = append(keys, key)
		}
	}
	return keys
}

// CheckIgnorable returns an error if key cannot be written in a whitelist.
func CheckIgnorable(key string) error {
	if !slices.Equal(Whitelist(key), []string{key}) {
		return fmt.Errorf("%.60q cannot be ignored, as a whitelist is separated by commas and white space; "+
			"give it a rule of its own with a threshold out of reach", key)
	}
	return nil
}

// SetIgnored adds key to the app's whitelist or takes it out, and says whether that changed anything.
func (r *Registry) SetIgnored(ctx context.Context, app, key string, ignored bool) (bool, error) {
	if err := CheckIgnorable(key); err != nil {
		return false, err
	}
	return r.edit(ctx, Whitelists, app, func(value string) (string, error) {
		keys := Whitelist(value)
		if slices.Contains(keys, key) == ignored {
			return value, nil
		}
		if ignored {
			keys = append(keys, key)
		} else {
			keys = slices.DeleteFunc(keys, func(k string) bool { return k == key })
		}
		return strings.Join(keys, ","), nil
	})
}
