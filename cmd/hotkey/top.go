package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	topEvery = time.Second
	// maxWarmUp is how long --once waits for workers that have only just begun to look for what it asks.
	maxWarmUp = 8 * time.Second
)

// A topRun is one run of "hotkey top".
type topRun struct {
	cmd    *cobra.Command
	app    string
	query  top.Query
	once   bool
	asJSON *bool
	ranker *operator.Ranker
}

func topCommand() *cobra.Command {
	cmd := leafCommand("top APP [KEY]", "Show what an app's traffic is made of, live, or the instances that use one key most",
		"hotkey top shop",
		"hotkey top shop --group family",
		"hotkey top shop --by bytes",
		"hotkey top shop --match 'user:*:cart'",
		"hotkey top shop --all --prefix user__ --limit 10",
		"hotkey top shop sku__42",
		"hotkey top shop --once --json")
	run := topRun{cmd: cmd, query: top.Query{Loads: true}, asJSON: addJSONFlag(cmd)}
	token := addTokenFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&run.query.Prefix, "prefix", "", "show only the keys that start with this `TEXT`")
	flags.StringVar(&run.query.Match, "match", "", "show only the keys that match this `PATTERN`, and their total; implies --all")
	flags.StringVar((*string)(&run.query.By), "by", string(top.ByUses),
		"rank by this `MEASURE`: uses, bytes or writes; the last two imply --all")
	flags.StringVar((*string)(&run.query.Group), "group", "", "sum the keys by this `GROUP`: family, node or tag; implies --all")
	flags.IntVar(&run.query.Limit, "limit", 20, fmt.Sprintf("show this many keys or groups, up to %d", top.MaxKeys))
	flags.BoolVar(&run.query.All, "all", false, "also rank keys that match no rule; Go clients send a sample of them meanwhile")
	flags.BoolVar(&run.once, "once", false, "print one list and exit")

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		if err := run.setArgs(args); err != nil {
			return usageError{err}
		}
		options, err := token.linkOptions(run.app)
		if err != nil {
			return err
		}
		run.ranker = operator.NewRanker(r, options)
		defer run.ranker.Close()

		if run.once {
			return run.printOnce(cmd.Context())
		}
		return run.printLive(cmd.Context())
	})
}

func (t *topRun) setArgs(args []string) error {
	t.app = args[0]
	if t.query.Limit < 1 || t.query.Limit > top.MaxKeys {
		return fmt.Errorf("--limit is %d; give 1 to %d", t.query.Limit, top.MaxKeys)
	}
	if len(t.query.Prefix) > proto.MaxKey {
		return fmt.Errorf("--prefix is longer than any key; give up to %d bytes", proto.MaxKey)
	}
	if err := t.checkView(); err != nil {
		return err
	}
	t.query.All = t.query.All || t.query.NeedsSample()
	if len(args) == 1 {
		return nil
	}
	t.query.Key = args[1]
	warnIfPattern(t.cmd, t.query.Key, "for all keys that match it, give it with --match")
	return proto.CheckKey(t.query.Key)
}

// checkView checks what the list is ranked, grouped and narrowed by.
func (t *topRun) checkView() error {
	q := t.query
	if !slices.Contains([]top.Measure{top.ByUses, top.ByBytes, top.ByWrites}, q.By) {
		return fmt.Errorf("--by is %.40q; give uses, bytes or writes", q.By)
	}
	if !slices.Contains([]top.Grouping{"", top.Families, top.Nodes, top.Tags}, q.Group) {
		return fmt.Errorf("--group is %.40q; give family, node or tag", q.Group)
	}
	if !t.cmd.Flags().Changed("match") {
		return nil
	}
	if _, err := rules.ParsePattern(q.Match); err != nil {
		return fmt.Errorf("--match: %w", err)
	}
	return nil
}

// rank fails if no worker answers. A list without any part says nothing, and must not pass for an idle app.
func (t *topRun) rank(ctx context.Context) (top.List, error) {
	list, err := t.ranker.Rank(ctx, t.query)
	if err != nil || len(list.Missing) < t.ranker.Workers() {
		return list, err
	}
	failures := []error{errors.New("no worker has given a ranking")}
	for _, m := range list.Missing {
		failures = append(failures, fmt.Errorf("%s: %s", m.Worker, m.Reason))
	}
	return list, errors.Join(failures...)
}

func (t *topRun) printOnce(ctx context.Context) error {
	deadline := time.Now().Add(maxWarmUp)
	for {
		list, err := t.rank(ctx)
		if list.Keys == nil {
			return err
		}
		if settled := !list.WarmingUp && !list.Measuring; settled || time.Now().After(deadline) {
			return errors.Join(t.printPlain(list), err)
		}
		if pace.Sleep(ctx, topEvery/2) != nil {
			return ctx.Err()
		}
	}
}

// printLive prints a list every second, until ctx ends. Once it has printed one, it outlasts the workers.
func (t *topRun) printLive(ctx context.Context) error {
	screen := int(os.Stdout.Fd())
	for first := true; ; first = false {
		started := time.Now()
		list, err := t.rank(ctx)
		if ctx.Err() != nil {
			return nil //nolint:nilerr // Ctrl-C is how the live list ends, whatever it interrupts.
		}
		if err != nil && first {
			return err
		}

		if term.IsTerminal(screen) && !*t.asJSON {
			width, height, _ := term.GetSize(screen) // zeros mean that the size is not known
			_, err = fmt.Fprint(t.cmd.OutOrStdout(), t.view(list).screen(width, height))
		} else {
			err = t.printPlain(list)
		}
		if err != nil {
			return err
		}
		if pace.Sleep(ctx, topEvery-time.Since(started)) != nil {
			return nil //nolint:nilerr // Ctrl-C is how the live list ends.
		}
	}
}

func (t *topRun) view(list top.List) topView {
	return topView{app: t.app, query: t.query, list: list, now: time.Now(), unanswered: len(list.Missing) == t.ranker.Workers()}
}

func (t *topRun) printPlain(list top.List) error {
	if *t.asJSON {
		for _, m := range list.Missing {
			printNote(t.cmd, "The list is partial. Worker %s: %s", show.Text(m.Worker), m.Reason)
		}
		if list.OlderWorkers && t.query.NeedsSample() {
			printNote(t.cmd, olderWorkersNote)
		}
		if t.once {
			return printJSON(t.cmd, list)
		}
		return json.NewEncoder(t.cmd.OutOrStdout()).Encode(list) // one list a line
	}

	text := t.view(list).plain()
	if !t.once {
		text += "\n"
	}
	_, err := fmt.Fprint(t.cmd.OutOrStdout(), text)
	return err
}
