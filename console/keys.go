package console

import (
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/hotkey/hotkey/console/internal/actions"
	"github.com/hotkey/hotkey/console/internal/ingest"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	defaultPinDuration = time.Hour

	looksLikePattern = `This looks like a pattern, but it is taken as one literal key. For all keys that match, ` +
		`write a rule with "match", and give it "threshold: never" to keep them from being hot.`
)

type keyAction struct {
	Key     string `json:"key"`
	Seconds *int32 `json:"seconds"` // that a pin lasts: an hour by default, and 0 for ever
	Token   string `json:"token"`   // the app's, to invalidate
}

func (in keyAction) pinDuration() time.Duration {
	if in.Seconds == nil {
		return defaultPinDuration
	}
	return time.Duration(*in.Seconds) * time.Second
}

type keyActionResult struct {
	Warning string `json:"warning,omitempty"`
}

// patternWarning returns "" unless key looks like a pattern.
func patternWarning(key string) string {
	if !rules.LooksLikePattern(key) {
		return ""
	}
	return looksLikePattern
}

// actOnKey takes the action in the path, and logs it unless there was nothing to change.
func (c *Console) actOnKey(r *request, in keyAction) (keyActionResult, error) {
	key := proto.UnescapeKey(in.Key)
	if err := proto.CheckKey(key); err != nil {
		return keyActionResult{}, invalid("%v", err)
	}

	entry := store.KeyAction{
		Time:   time.Now(),
		App:    r.app,
		Author: r.account.Name,
		Action: r.PathValue("action"),
		Key:    proto.EscapeKey(key),
	}
	if entry.Action == actions.Pin && in.pinDuration() > 0 {
		entry.Until = entry.Time.Add(in.pinDuration())
	}

	result := keyActionResult{Warning: patternWarning(key)}
	cancel := c.actions.Expect(entry)
	changed, err := c.takeAction(r, entry.Action, key, in)
	if err != nil || !changed {
		cancel()
		return result, err
	}

	c.actions.Add(r.Context(), entry)
	c.log.Info("a key was acted on", "account", r.account.Name, "action", entry.Action, "app", r.app, "key", key)
	return result, nil
}

func (c *Console) takeAction(r *request, action, key string, in keyAction) (changed bool, err error) {
	switch action {
	case actions.Pin:
		return true, c.pin(r, key, in.pinDuration())
	case actions.Unpin:
		return c.unpin(r, key)
	case actions.Ignore:
		return c.setIgnored(r, key, true)
	case actions.Unignore:
		return c.setIgnored(r, key, false)
	case actions.Invalidate:
		return true, c.invalidate(r, key, in.Token)
	case actions.Remove:
		return true, c.remove(r, key)
	default:
		return false, refuse(http.StatusNotFound,
			"there is no action %.40q; use pin, unpin, invalidate, remove, ignore or unignore", action)
	}
}

func (c *Console) pin(r *request, key string, duration time.Duration) error {
	if duration < 0 {
		return invalid("a pin cannot last %v; give seconds, or 0 for no end", duration)
	}

	before := c.mirror.Pin(r.app, key)
	if err := c.registry.Pin(r.Context(), r.app, key, duration); err != nil {
		return err
	}
	awaitMirror(func() bool {
		pin := c.mirror.Pin(r.app, key)
		if pin == nil || duration == 0 {
			return pin != nil && !pin.Ends
		}
		return before == nil || *pin != *before
	})
	return nil
}

func (c *Console) unpin(r *request, key string) (wasPinned bool, err error) {
	wasPinned, err = c.registry.Unpin(r.Context(), r.app, key)
	if err != nil {
		return false, err
	}
	awaitMirror(func() bool { return c.mirror.Pin(r.app, key) == nil })
	return wasPinned, nil
}

// remove goes through etcd, which needs no token and also ends a pin.
func (c *Console) remove(r *request, key string) error {
	if err := c.registry.Remove(r.Context(), r.app, key); err != nil {
		return err
	}
	c.receiver.Cool(ingest.AppKey{App: r.app, Key: proto.EscapeKey(key)})
	awaitMirror(func() bool { return c.mirror.Pin(r.app, key) == nil })
	return nil
}

func (c *Console) setIgnored(r *request, key string, ignored bool) (changed bool, err error) {
	if err := registry.CheckIgnorable(key); err != nil {
		return false, invalid("%v", err)
	}
	changed, err = c.registry.SetIgnored(r.Context(), r.app, key, ignored)
	if err != nil {
		return false, err
	}
	awaitMirror(func() bool { return c.isIgnored(r.app, key) == ignored })
	return changed, nil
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
	return operator.Invalidate(r.Context(), c.registry, link.Options{App: r.app, Token: token}, key)
}

func (c *Console) needsToken(app string) bool { return !c.mirror.Get(registry.Tokens, app).Deleted }

// keyForm serves the buttons of an app's page and, with page=key, those of a key's page.
func (c *Console) keyForm(r *request) error {
	onKeyPage := r.FormValue("page") == "key"
	var result keyActionResult
	in, problem := r.formKeyAction()
	if problem == nil {
		result, problem = c.actOnKey(r, in)
	}

	switch {
	case problem != nil && onKeyPage:
		return renderProblem(c, r, "key", c.keyPage, problem)
	case problem != nil:
		return renderProblem(c, r, "hot", c.hotPage, problem)
	}

	query := url.Values{"done": {r.PathValue("action")}}
	if r.PathValue("action") == actions.Ignore {
		query.Set("undo", in.Key)
	}
	if onKeyPage {
		r.redirect(keyURL(r.app, in.Key) + "&" + query.Encode())
		return nil
	}
	if result.Warning != "" {
		query.Set("literal", "1")
	}
	r.redirect(appURL(r.app) + "/hot?" + query.Encode())
	return nil
}

func (r *request) formKeyAction() (keyAction, error) {
	in := keyAction{Key: r.FormValue("key"), Token: r.FormValue("token")}
	text := r.FormValue("seconds")
	if text == "" {
		return in, nil
	}

	seconds, err := strconv.ParseInt(text, 10, 32)
	if err != nil {
		return in, invalid("seconds is %.40q; give a whole number up to %d, or 0 for no end", text, math.MaxInt32)
	}
	in.Seconds = new(int32(seconds))
	return in, nil
}
