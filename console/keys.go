package console

import (
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// A keyList is an app's keys that are not simply cold, all in their wire form.
type keyList struct {
	Hot      []hotKey `json:"hot"` // the latest
	HotTotal int      `json:"hot_total"`
	Pinned   []string `json:"pinned"`
	Ignored  []string `json:"ignored"`
}

func (c *Console) keys(r *request) (keyList, error) {
	limit, err := r.number("limit", 100, maxHotKeys)
	hot := c.hot.list(r.app, c.mirror.rulesOf(r.app), time.Now())
	return keyList{newest(hot, int(limit)), len(hot), c.pinned(r.app), c.ignored(r.app)}, err
}

func (c *Console) pinned(app string) []string {
	keys := []string{}
	for _, e := range c.mirror.list(registry.Pins, app) {
		if e.Pinned() {
			keys = append(keys, proto.EscapeKey(e.Name))
		}
	}
	slices.Sort(keys)
	return keys
}

func (c *Console) ignored(app string) []string {
	keys := []string{}
	for _, key := range registry.Whitelist(c.mirror.get(registry.Whitelists, app).Value) {
		keys = append(keys, proto.EscapeKey(key))
	}
	return keys
}

type appPage struct {
	Status registry.App
	Keys   keyList
	Charts charts
	Locked bool // invalidating needs the app's token
}

func (c *Console) appPage(r *request) (p appPage, err error) {
	if p.Status, err = c.app(r); err != nil {
		return p, err
	}
	if p.Keys, err = c.keys(r); err != nil {
		return p, err
	}
	activity, err := c.activity(r)
	p.Charts, p.Locked = draw(activity), !c.mirror.get(registry.Tokens, r.app).Deleted
	return p, err
}

type keyAction struct {
	Key     string `json:"key"`
	Seconds *int32 `json:"seconds"` // that a pin lasts: an hour by default, and 0 for ever
	Token   string `json:"token"`   // the app's, to invalidate
}

func (c *Console) actOnKey(r *request, in keyAction) (_ done, err error) {
	ctx, key, action := r.Context(), proto.UnescapeKey(in.Key), r.PathValue("action")
	if err := proto.CheckKey(key); err != nil {
		return done{}, invalid("%v", err)
	}
	list, want := c.pinned, action == "pin" || action == "ignore"
	switch action {
	case "pin":
		ttl := time.Hour
		if in.Seconds != nil {
			ttl = time.Duration(*in.Seconds) * time.Second
		}
		if ttl < 0 {
			return done{}, invalid("a pin cannot last %v; give seconds, or 0 for no end", ttl)
		}
		err = c.registry.Pin(ctx, r.app, key, ttl)
	case "unpin":
		_, err = c.registry.Unpin(ctx, r.app, key)
	case "ignore", "unignore":
		if err := registry.CheckIgnorable(key); err != nil {
			return done{}, invalid("%v", err)
		}
		list = c.ignored
		_, err = c.registry.SetIgnored(ctx, r.app, key, want)
	case "invalidate":
		list, err = nil, c.invalidate(r, key, in.Token)
	default:
		return done{}, refuse(http.StatusNotFound, "there is no action %.40q; use pin, unpin, invalidate, ignore or unignore", action)
	}
	if err != nil {
		return done{}, err
	}
	c.log.Info("a key was acted on", "account", r.account.Name, "action", action, "app", r.app, "key", key)
	catchUp(func() bool { return list == nil || slices.Contains(list(r.app), proto.EscapeKey(key)) == want })
	return done{}, nil
}

// invalidate connects to a worker as a client would. The console keeps no app's token.
func (c *Console) invalidate(r *request, key, token string) error {
	if stored := c.mirror.get(registry.Tokens, r.app); !stored.Deleted {
		if lock, _ := registry.ParseLock(stored.Value); !lock.Admits(registry.HashToken(token)) {
			return refuse(http.StatusForbidden, "app %q has a token; give it along with the key", r.app)
		}
	}
	return link.Invalidate(r.Context(), c.registry, link.Options{App: r.app, Token: token}, key)
}

func (c *Console) keyForm(r *request) error {
	in := keyAction{Key: r.FormValue("key"), Token: r.FormValue("token")}
	if seconds, err := strconv.ParseInt(r.FormValue("seconds"), 10, 32); err == nil {
		in.Seconds = new(int32(seconds))
	}
	_, problem := c.actOnKey(r, in)
	if problem == nil {
		return r.redirect(appURL(r.app)+"?done="+r.PathValue("action"), nil)
	}
	p, err := c.appPage(r)
	if err != nil {
		return err
	}
	return render(c, r, "app", p, problem)
}
