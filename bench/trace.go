package bench

import (
	"context"
	"fmt"
	"io"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/internal/show"
)

// A Trace is recorded traffic, gzipped or not.
type Trace struct {
	Source io.Reader
	// Format is keys, csv, access or redis. By default it is detected.
	Format string
	// Warn, if set, is told of each line that cannot be read.
	Warn func(error)
}

func (t Trace) open() (*trace.Reader, error) {
	r, err := trace.NewReader(t.Source, trace.Format(t.Format))
	if err != nil {
		return nil, err
	}
	if t.Warn != nil {
		r.Warn = t.Warn
	}
	return r, nil
}

// eachUse visits every use, until ctx ends. progress may be nil.
func eachUse(ctx context.Context, r *trace.Reader, progress func(string), visit func(trace.Use) error) error {
	const usesPerCheck = 1024

	n := 0
	return r.Each(func(use trace.Use) error {
		n++
		if n%usesPerCheck == 0 {
			if progress != nil {
				progress(fmt.Sprintf("%s uses read", show.Number(n)))
			}
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		return visit(use)
	})
}
