// Package secret reads passwords, tokens and certificates from files, and follows their changes.
//
// The files are polled by name, which also sees a rename and Kubernetes' swap of a
// symbolic link. A change is taken once it has stood still for two seconds and is
// valid. Until then the last good value stays in force.
package secret

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
)

const (
	pollEvery = 500 * time.Millisecond
	// settleTime is how long files must stay the same. Half a password looks like a whole one.
	settleTime = 2 * time.Second
)

// A Value is what one file holds, or several that must match. It is safe for concurrent use.
type Value[T any] struct {
	sources []source
	parse   func(texts []string) (T, error)
	// checkWhole, if set, finds signs that a changed file has been cut short.
	checkWhole func(text string) error
	current    atomic.Pointer[T]
}

// Get returns the last good value. It never reads a file.
func (v *Value[T]) Get() T { return *v.current.Load() }

// load reads the files for the first time.
func (v *Value[T]) load(files ...File) error {
	var texts []string
	for _, file := range files {
		s, err := openSource(file)
		if err != nil {
			return err
		}
		v.sources = append(v.sources, s)
		texts = append(texts, s.first)
	}
	return v.set(texts)
}

func (v *Value[T]) set(texts []string) error {
	value, err := v.parse(texts)
	if err != nil {
		return err
	}
	v.current.Store(&value)
	return nil
}

// A reading is the outcome of reading all of a Value's files once.
type reading struct {
	texts   []string
	failure string // empty if all could be read
}

func (r reading) equal(other reading) bool {
	return r.failure == other.failure && slices.Equal(r.texts, other.texts)
}

func (v *Value[T]) read() reading {
	var r reading
	for _, s := range v.sources {
		text, err := s.read()
		if err != nil {
			return reading{failure: err.Error()}
		}
		r.texts = append(r.texts, text)
	}
	return r
}

// Follow keeps the value up to date until ctx ends. It logs each change once, be it good or bad.
func (v *Value[T]) Follow(ctx context.Context, log *slog.Logger) {
	var handled reading
	var flags []string
	for _, s := range v.sources {
		handled.texts = append(handled.texts, s.first)
		flags = append(flags, s.Flag)
	}
	log = log.With("flag", strings.Join(flags, ","))

	latest := handled
	var changedAt time.Time
	for pace.Sleep(ctx, pollEvery) == nil {
		if r := v.read(); !r.equal(latest) {
			latest = r
			changedAt = time.Now()
		}
		if latest.equal(handled) || time.Since(changedAt) < settleTime {
			continue
		}

		handled = latest
		if err := v.take(latest); err != nil {
			log.Warn("cannot use a changed file, so its last good content stays in force", "error", err)
		} else {
			log.Info("a changed file is now in force")
		}
	}
}

// take puts a reading in force, if it is good.
func (v *Value[T]) take(r reading) error {
	if r.failure != "" {
		return errors.New(r.failure)
	}
	for i, s := range v.sources {
		// What was good enough to start with stays so.
		if v.checkWhole == nil || r.texts[i] == s.first {
			continue
		}
		if err := v.checkWhole(r.texts[i]); err != nil {
			return s.blame(err)
		}
	}
	return v.set(r.texts)
}
