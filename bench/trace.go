package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/internal/show"
)

// A Trace is recorded traffic, compressed or not. Its lines may be in any order.
type Trace struct {
	Source io.Reader
	// Files, if any, are the paths to read, where "-" stands for Source.
	Files []string
	// Format is keys, csv, access, json, labelled, w3c, twitter or redis. By default it is detected.
	Format string
	// These name fields or columns, or give their numbers from 1. By default they are detected.
	KeyField, TimeField, MethodField string
	// TimeUnit is the unit of times that are numbers, up to a second. By default their size tells it.
	TimeUnit time.Duration
	// KeepQuery leaves the query in a request's key.
	KeepQuery bool

	// Warn, if set, is told of each line that cannot be read.
	Warn func(error)
	// Note, if set, is told in sentences how the trace was read, and what of it was left out.
	Note func(string)
}

func (t Trace) files() []trace.File {
	source := trace.File{Open: func() (io.ReadCloser, error) { return io.NopCloser(t.Source), nil }}
	if len(t.Files) == 0 {
		return []trace.File{source}
	}

	source.Name = "standard input"
	var files []trace.File
	for _, path := range t.Files {
		if path == "-" {
			files = append(files, source)
		} else {
			files = append(files, trace.FileAt(path))
		}
	}
	return files
}

// load completes the options, and reads the whole trace. progress may be nil.
func (t Trace) load(ctx context.Context, o trace.Options, progress func(string)) (*trace.Trace, error) {
	if t.TimeUnit < 0 || (t.TimeUnit > 0 && time.Second%t.TimeUnit != 0) {
		return nil, errors.New("the unit of time must divide a second, as 1s, 1ms and 1us do")
	}
	o.TimeUnit = t.TimeUnit
	o.Format = trace.Format(t.Format)
	o.KeyField = t.KeyField
	o.TimeField = t.TimeField
	o.MethodField = t.MethodField
	o.KeepQuery = t.KeepQuery
	o.Warn = t.Warn
	if progress != nil {
		o.Progress = func(lines int) { progress(show.Number(lines) + " lines read") }
	}

	loaded, err := trace.Load(ctx, t.files(), o)
	if err == nil && t.Note != nil {
		for _, note := range loaded.Notes() {
			t.Note(note)
		}
	}
	return loaded, err
}

// eachUse visits every use, until ctx ends. progress may be nil.
func eachUse(ctx context.Context, t *trace.Trace, progress func(string), visit func(trace.Use) error) error {
	const usesPerCheck = 1024

	n := 0
	return t.Each(func(use trace.Use) error {
		n++
		if n%usesPerCheck == 0 {
			if progress != nil {
				progress(fmt.Sprintf("%s uses played", show.Number(n)))
			}
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		return visit(use)
	})
}
