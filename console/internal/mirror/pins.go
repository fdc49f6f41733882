package mirror

import (
	"cmp"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// A Pin is a pinned key, as the API shows it.
type Pin struct {
	Key   string    `json:"key"`            // in its wire form
	Ends  bool      `json:"ends"`           // false if it lasts until it is unpinned
	Until time.Time `json:"until,omitzero"` // zero if it does not end, or if only etcd knows when
}

func pinOf(e registry.Entry) Pin {
	return Pin{
		Key:   proto.EscapeKey(e.Name),
		Ends:  e.Lease != 0,
		Until: e.End.UTC().Truncate(time.Millisecond),
	}
}

// Pins returns the app's pins, sorted by key. It never returns nil.
func (m *Mirror) Pins(app string) []Pin {
	pins := []Pin{}
	for _, e := range m.list(registry.Pins, app) {
		if e.Pinned() {
			pins = append(pins, pinOf(e))
		}
	}
	slices.SortFunc(pins, func(a, b Pin) int { return cmp.Compare(a.Key, b.Key) })
	return pins
}

// Pin returns the pin of a key, which is not in its wire form, or nil.
func (m *Mirror) Pin(app, key string) *Pin {
	m.mu.Lock()
	defer m.mu.Unlock()

	e, found := m.entries[location{registry.Pins, app}][key]
	if !found || !e.Pinned() {
		return nil
	}
	return new(pinOf(e))
}

// AppsWithUnknownPinEnds returns the apps that have a pin whose end the follower did
// not give. It leaves out those for which SetPinEnds has had no answer since a time.
func (m *Mirror) AppsWithUnknownPinEnds(since time.Time) []string {
	m.mu.Lock()
	defer m.mu.Unlock()

	var apps []string
	for app, asked := range m.unknownPinEnds {
		if asked.Before(since) {
			apps = append(apps, app)
		}
	}
	return apps
}

// SetPinEnds takes the ends from the app's pins as Registry.Read has returned them.
func (m *Mirror) SetPinEnds(app string, read []registry.Entry, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()

	pins := m.entries[location{registry.Pins, app}]
	wasRead := map[string]bool{}
	for _, e := range read {
		pin, found := pins[e.Name]
		if !found || pin.Lease != e.Lease || pin.Value != e.Value {
			continue
		}
		wasRead[e.Name] = true
		if pin.End.IsZero() {
			pin.End = e.End
			pins[e.Name] = pin
		}
	}

	delete(m.unknownPinEnds, app)
	for key, pin := range pins {
		if !hasUnknownEnd(pin) {
			continue
		}
		if !wasRead[key] { // It is newer than the read, so it has not been asked about.
			m.unknownPinEnds[app] = time.Time{}
			return
		}
		m.unknownPinEnds[app] = now
	}
}

func hasUnknownEnd(e registry.Entry) bool {
	return e.Kind == registry.Pins && e.Pinned() && e.Lease != 0 && e.End.IsZero()
}
