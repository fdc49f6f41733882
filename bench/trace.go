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
	if err == nil && t.Warn != nil {
		r.Warn = t.Warn
	}
	return r, err
}

// each visits every use, until ctx ends. progress may be nil.
func each(ctx context.Context, r *trace.Reader, progress func(string), visit func(trace.Use) error) error {
	n := 0
	return r.Each(func(use trace.Use) error {
		if n++; n%1024 == 0 {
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
