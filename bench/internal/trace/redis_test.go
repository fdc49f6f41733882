package trace

import (
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/internal/keyspec"
	"github.com/hotkey/hotkey/internal/testkit"
)

func TestEveryCommandsKeysAreWhereRedisFindsThem(t *testing.T) {
	db := redis.NewClient(&redis.Options{Addr: testkit.StartRedis(t).Address})
	defer func() { _ = db.Close() }()
	infos, err := db.Command(t.Context()).Result()
	testkit.Must(t, err)

	lines := []string{
		"XREAD COUNT 2 STREAMS a b 0 0", "XREADGROUP GROUP g c STREAMS a >", "GEORADIUS a 1 1 1 km STORE b",
		"GEORADIUSBYMEMBER a m 1 km STOREDIST b", "SORT a LIMIT 0 1 STORE b", "MIGRATE h 1 a 0 1",
		"OBJECT ENCODING a", "XINFO STREAM a", "MEMORY USAGE a", "XGROUP CREATE a g 0",
	}
	for name, info := range infos { // with numbers that fit a count of keys in either place
		least := int(max(info.Arity, -info.Arity)) - 1
		for _, args := range []string{"2 a b c d e f g h i", "z 2 a b c d e f g h"} {
			lines = append(lines, name+" "+strings.Join(strings.Fields(args)[:least], " "))
			if info.Arity < 0 {
				lines = append(lines, name+" "+strings.Join(strings.Fields(args)[:least+2], " "))
			}
		}
	}

	commands := redisCommands()
	checked := map[string]bool{}
	for _, line := range lines {
		args := strings.Fields(line)
		var words []any
		for _, arg := range args {
			words = append(words, arg)
		}
		want, err := db.CommandGetKeys(t.Context(), words...).Result()
		name := strings.ToUpper(args[0])
		if err != nil || len(want) == 0 || name == "WATCH" { // which neither reads nor writes
			continue
		}
		checked[name] = true

		c := commands[name]
		got := keyspec.AppendKeys(nil, slices.Concat(c.writes, c.reads), args)
		slices.Sort(got)
		slices.Sort(want)
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}

		flags := infos[strings.ToLower(name)].Flags
		changesOnlyExpiry := name == "GETEX" || name == "HGETEX"
		if writes := len(c.writes) > 0; slices.Contains(flags, "readonly") && writes || slices.Contains(flags, "write") && !writes && !changesOnlyExpiry {
			t.Errorf("%s has the flags %q", name, flags)
		}
	}
	if len(checked) < 170 {
		t.Errorf("only %d commands were checked", len(checked))
	}
}
