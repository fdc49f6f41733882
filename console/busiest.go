package console

import (
	"errors"
	"fmt"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
)

// minuteParam returns the start of the minute that the query names. By default it is the last whole one.
func (r *request) minuteParam() (time.Time, error) {
	at, err := r.timeParam("at")
	if err != nil {
		return time.Time{}, err
	}
	if at.IsZero() {
		at = time.Now().Add(-time.Minute)
	}
	return at.UTC().Truncate(time.Minute), nil
}

// busiest returns the app's busiest keys in a past minute.
func (c *Console) busiest(r *request) (store.TopMinute, error) {
	minute, err := r.minuteParam()
	if err != nil {
		return store.TopMinute{}, err
	}

	found, err := c.store.TopAt(r.Context(), r.app, minute)
	if errors.Is(err, store.ErrNotFound) {
		const format = "the minute %s is %w; minutes are recorded while the console and a worker run, and kept for %s"
		err = fmt.Errorf(format, minute.Format(time.RFC3339), err, durationText(c.config.Retention))
	}
	return found, err
}

type busiestPage struct {
	Minute    time.Time
	Top       *store.TopMinute // nil if the minute was not recorded
	Retention time.Duration
}

func (p busiestPage) Earlier() time.Time { return p.Minute.Add(-time.Minute) }
func (p busiestPage) Later() time.Time   { return p.Minute.Add(time.Minute) }
func (p busiestPage) HasLater() bool     { return p.Later().Before(time.Now()) }

func (c *Console) busiestPage(r *request) (busiestPage, error) {
	minute, err := r.minuteParam()
	if err != nil {
		return busiestPage{}, err
	}
	p := busiestPage{Minute: minute, Retention: c.config.Retention}

	found, err := c.store.TopAt(r.Context(), r.app, minute)
	if errors.Is(err, store.ErrNotFound) {
		return p, nil
	}
	p.Top = &found
	return p, err
}
