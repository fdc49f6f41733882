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

const defaultPinDuration = time.Hour

type keyAction struct {
	Key     string `json:"key"`
	Seconds *int32 `json:"seconds"` // that a pin lasts: an hour by default, and 0 for ever
	Token   string `json:"token"`   // the app's, to invalidate
}

func (c *Console) actOnKey(r *request, in keyAction) (empty, error) {
	key := proto.UnescapeKey(in.Key)
	if err := proto.CheckKey(key); err != nil {
		return empty{}, invalid("%v", err)
	}

	var err error
	action := r.PathValue("action")
	switch action {
	case "pin":
		err = c.pin(r, key, in.Seconds)
	case "unpin":
		err = c.unpin(r, key)
	case "ignore":
		err = c.setIgnored(r, key, true)
	case "unignore":
		err = c.setIgnored(r, key, false)
	case "invalidate":
		err = c.invalidate(r, key, in.Token)
	default:
		err = refuse(http.StatusNotFound,
			"there is no action %.40q; use pin, unpin, invalidate, ignore or unignore", action)
	}
	if err != nil {
		return empty{}, err
	}

	c.log.Info("a key was acted on", "account", r.account.Name, "action", action, "app", r.app, "key", key)
	return empty{}, nil
}

func (c *Console) pin(r *request, key string, seconds *int32) error {
	duration := defaultPinDuration
	if seconds != nil {
		duration = time.Duration(*seconds) * time.Second
	}
	if duration < 0 {
		return invalid("a pin cannot last %v; give seconds, or 0 for no end", duration)
	}

	if err := c.registry.Pin(r.Context(), r.app, key, duration); err != nil {
		return err
	}
	awaitMirror(func() bool { return c.isPinned(r.app, key) })
	return nil
}

func (c *Console) unpin(r *request, key string) error {
	if _, err := c.registry.Unpin(r.Context(), r.app, key); err != nil {
		return err
	}
	awaitMirror(func() bool { return !c.isPinned(r.app, key) })
	return nil
}

func (c *Console) isPinned(app, key string) bool {
	return slices.Contains(c.mirror.Pinned(app), proto.EscapeKey(key))
}

func (c *Console) setIgnored(r *request, key string, ignored bool) error {
	if err := registry.CheckIgnorable(key); err != nil {
		return invalid("%v", err)
	}
	if _, err := c.registry.SetIgnored(r.Context(), r.app, key, ignored); err != nil {
		return err
	}
	awaitMirror(func() bool { return c.isIgnored(r.app, key) == ignored })
	return nil
}

func (c *Console) isIgnored(app, key string) bool {
	return slices.Contains(c.mirror.Ignored(app), proto.EscapeKey(key))
}

// invalidate connects to a worker as a client would. The caller gives the app's token, as the console keeps none.
func (c *Console) invalidate(r *request, key, token string) error {
	if stored := c.mirror.Get(registry.Tokens, r.app); !stored.Deleted {
		tokens, _ := registry.ParseTokenSet(stored.Value)
		if !tokens.Admits(registry.HashToken(token)) {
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

	if _, problem := c.actOnKey(r, in); problem != nil {
		p, err := c.appPage(r)
		if err != nil {
			return err
		}
		return render(c, r, "app", p, problem)
	}
	r.redirect(appURL(r.app) + "?done=" + r.PathValue("action"))
	return nil
}
