package commands_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

func listCommands(t *testing.T) (*upstream.Conn, resp.Value) {
	conn, err := upstream.Server{Network: "tcp", Address: testkit.StartRedis(t).Address}.Open(t.Context())
	testkit.Must(t, err)
	list, err := conn.Ask("COMMAND")
	testkit.Must(t, err)
	return conn, list
}

func find(table *commands.Table, line string) (*commands.Command, []string) {
	args := bytes.Fields([]byte(line))
	c := table.Find(args)
	return c, c.AppendKeys(nil, args)
}

func TestKeysAreWhereRedisFindsThem(t *testing.T) {
	conn, list := listCommands(t)
	table := commands.Parse(list)
	lines := []string{
		"XREAD COUNT 2 streams a b 0 0", "XREADGROUP GROUP g c STREAMS a >", "GEORADIUS a 1 1 1 km STORE b",
		"EVAL x 2 a b c", "ZUNIONSTORE a 2 b c WEIGHTS 1 1", "BLMPOP 0 2 a b LEFT", "LMPOP 2 a b LEFT",
		"ZDIFF 2 a b", "OBJECT ENCODING a", "XINFO STREAM a", "MEMORY USAGE a", "FCALL f 1 a b",
	}
	for _, info := range list.Items { // every other command, with its least number of arguments and with two more
		name, arity := info.At(0).Text, info.At(1).Int()
		if !info.At(2).Has("movablekeys") {
			lines = append(lines, name+" a b c d e f g h i j"[:2*(max(arity, -arity)-1)])
			if arity < 0 {
				lines = append(lines, name+" a b c d e f g h i j"[:2*(1-arity)])
			}
		}
	}

	withKeys := 0
	for _, line := range lines {
		reply, err := conn.Do(append([]string{"COMMAND", "GETKEYS"}, strings.Fields(line)...)...)
		testkit.Must(t, err)
		if strings.Contains(reply.Text, "Invalid arguments") { // as for PFMERGE without a source
			continue
		}
		var want []string
		for _, key := range reply.Items {
			want = append(want, key.Text)
		}
		if len(want) > 0 {
			withKeys++
		}
		if _, got := find(table, line); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
	if withKeys < 200 {
		t.Errorf("only %d commands had keys", withKeys)
	}

	for _, malformed := range []string{"EVAL", "EVAL x", "EVAL x -1 a", "EVAL x 99999999999999999999", "XREAD STREAMS", "GET"} {
		if _, keys := find(table, malformed); len(keys) > 0 {
			t.Errorf("%s has the keys %q", malformed, keys)
		}
	}
}

func TestWhatCommandsDo(t *testing.T) {
	_, list := listCommands(t)
	current := commands.Parse(list)
	// Before Redis 7, an entry ended after its categories.
	for i := range list.Items {
		list.Items[i].Items = list.Items[i].Items[:7]
	}
	old := commands.Parse(list)

	for line, want := range map[string]struct {
		commands.Command
		keys string
	}{
		"gEt a":           {commands.Command{Cacheable: true, Prompt: true}, "a"},
		"MGET a b":        {commands.Command{Cacheable: true, Prompt: true}, "a b"},
		"TTL a":           {commands.Command{Prompt: true}, "a"},
		"SRANDMEMBER a":   {commands.Command{Prompt: true}, "a"},
		"PUBLISH a b":     {commands.Command{Prompt: true}, ""},
		"SPUBLISH a b":    {commands.Command{Prompt: true}, ""},
		"MSET a 1 b 2":    {commands.Command{Reach: commands.OwnKeys, Prompt: true}, "a b"},
		"GETEX a":         {commands.Command{Reach: commands.OwnKeys, Prompt: true}, "a"},
		"PFCOUNT a":       {commands.Command{Reach: commands.OwnKeys, Prompt: true}, "a"},
		"BLPOP a b 0":     {commands.Command{Reach: commands.OwnKeys}, "a b"},
		"SORT a STORE b":  {commands.Command{Reach: commands.AnyKeys}, "a"},
		"EVALSHA x 1 a b": {commands.Command{Reach: commands.AnyKeys}, "a"},
		"SWAPDB 0 1":      {commands.Command{Reach: commands.Everything}, ""},
		"acl SetUser a":   {commands.Command{Reach: commands.Everything}, ""},
		"WAIT 1 0":        {commands.Command{}, ""},
		"CLIENT LIST":     {commands.Command{}, ""},
		"WATCH a":         {commands.Command{Kind: commands.Watch}, "a"},
		"CLIENT REPLY ON": {commands.Command{Kind: commands.Unpaired}, ""},
		"FROB a":          {commands.Command{Kind: commands.Unknown, Reach: commands.AnyKeys}, ""},
	} {
		for version, table := range map[string]*commands.Table{"7": current, "6": old} {
			c, keys := find(table, line)
			same := c.Kind == want.Kind && c.Reach == want.Reach && c.Cacheable == want.Cacheable && c.Prompt == want.Prompt
			if !same || strings.Join(keys, " ") != want.keys {
				t.Errorf("in Redis %s, %s is %+v with the keys %q; want %+v", version, line, c, keys, want)
			}
		}
	}

	if c, _ := find(commands.Default(), "GET a"); c.Cacheable || c.Reach != commands.AnyKeys {
		t.Errorf("before the server is asked, GET is %+v", c)
	}
}
