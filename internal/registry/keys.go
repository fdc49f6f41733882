package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/hotkey/hotkey/rules"
)

// removalMark is what a Java client writes under Pins, just before it deletes the key.
const removalMark = "#[DELETE]#"

// Pinned says whether an entry of Pins makes its key hot. If not, it cools the key.
func (e Entry) Pinned() bool { return !e.Deleted && e.Value != removalMark }

var (
	// ErrNoRule means that a key cannot be hot, since its rule is what gives it a duration.
	ErrNoRule = errors.New("no rule matches")
	// ErrNeverHot means that a key cannot be pinned, since its rule has "threshold: never", or only a limit.
	ErrNeverHot = errors.New("is never hot")
)

// A KeyChecker checks keys against the rules that an app had when it was made.
type KeyChecker struct {
	app    string
	rules  *rules.Set
	broken bool
}

// KeyChecker reads the app's rules.
func (r *Registry) KeyChecker(ctx context.Context, app string) (KeyChecker, error) {
	stored, err := r.Get(ctx, Rules, app)
	if err != nil {
		return KeyChecker{}, err
	}
	list, faults := rules.Load([]byte(stored.Value), nil)
	return KeyChecker{app: app, rules: rules.NewSet(list), broken: len(faults) > 0}, nil
}

// Matched returns ErrNoRule if no rule matches key.
func (c KeyChecker) Matched(key string) error {
	// If the stored rules are broken, clients keep their last good rules, which are unknown here. Allow any key.
	if c.broken || c.rules.Match(key) != nil {
		return nil
	}
	return fmt.Errorf("%w %.60q in app %q, so it cannot be hot; check the spelling, or add a rule first",
		ErrNoRule, key, c.app)
}

// Pinnable returns ErrNoRule or ErrNeverHot if key must not be hot. Java and
// older clients watch the pins themselves, and would cache such a key.
func (c KeyChecker) Pinnable(key string) error {
	rule := c.rules.Match(key)
	if rule == nil || !rule.Never {
		return c.Matched(key)
	}
	if rule.Limit.IsSet() {
		return fmt.Errorf("%.60q %w in app %q, as its rule %.60q has only a limit; "+
			"to pin it, give that rule an interval, a threshold and a duration first", key, ErrNeverHot, c.app, rule.Name())
	}
	return fmt.Errorf(`%.60q %w in app %q, as its rule %.60q has "threshold: never"; `+
		"to pin it, give it a rule of its own first", key, ErrNeverHot, c.app, rule.Name())
}

// CheckMatched returns ErrNoRule if none of the app's stored rules matches key.
func (r *Registry) CheckMatched(ctx context.Context, app, key string) error {
	checker, err := r.KeyChecker(ctx, app)
	if err != nil {
		return err
	}
	return checker.Matched(key)
}

// Pin makes key hot on every instance of app for ttl, or until Unpin if ttl is zero.
// It refuses a key that is not [KeyChecker.Pinnable].
func (r *Registry) Pin(ctx context.Context, app, key string, ttl time.Duration) error {
	checker, err := r.KeyChecker(ctx, app)
	if err != nil {
		return err
	}
	if err := checker.Pinnable(key); err != nil {
		return err
	}
	if ttl <= 0 {
		return r.put(ctx, Pins.Key(app, key), formatStamp(time.Now()), 0)
	}
	return r.putLeased(ctx, Pins.Key(app, key), ttl, nextPin(ttl))
}

// nextPin returns a function that makes the timestamp and lease ID of a pin starting at the time of the call.
func nextPin(ttl time.Duration) leasedValue {
	return func() (string, int64) {
		now := time.Now()
		return formatStamp(now), pinLeaseID(now, ttl)
	}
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
			`give it a rule of its own with "threshold: never"`, key)
	}
	return nil
}

// SetIgnored adds key to the app's whitelist or takes it out, and says whether that changed anything.
func (r *Registry) SetIgnored(ctx context.Context, app, key string, ignored bool) (bool, error) {
	unchanged, err := r.SetAllIgnored(ctx, app, []string{key}, ignored)
	return err == nil && len(unchanged) == 0, err
}

// SetAllIgnored is SetIgnored for distinct keys, in one edit. It returns the keys that needed no change.
func (r *Registry) SetAllIgnored(
	ctx context.Context, app string, keys []string, ignored bool,
) (unchanged []string, err error) {
	for _, key := range keys {
		if err := CheckIgnorable(key); err != nil {
			return nil, err
		}
	}

	err = r.edit(ctx, Whitelists, app, func(value string) (string, error) {
		value, unchanged = editWhitelist(value, keys, ignored)
		return value, nil
	})
	if errors.Is(err, rpctypes.ErrRequestTooLarge) || status.Code(err) == codes.ResourceExhausted {
		return nil, fmt.Errorf("a whitelist is one value in etcd, and this one would be too large (%w); "+
			`give the keys' prefix or pattern a rule with "threshold: never"`, err)
	}
	return unchanged, err
}

func editWhitelist(value string, keys []string, ignored bool) (edited string, unchanged []string) {
	list := Whitelist(value)
	listed := make(map[string]bool, len(list))
	for _, key := range list {
		listed[key] = true
	}

	for _, key := range keys {
		switch {
		case listed[key] == ignored:
			unchanged = append(unchanged, key)
		case ignored:
			list = append(list, key)
		}
		listed[key] = ignored
	}
	if len(unchanged) == len(keys) {
		return value, unchanged
	}

	list = slices.DeleteFunc(list, func(key string) bool { return !listed[key] })
	return strings.Join(list, ","), unchanged
}
