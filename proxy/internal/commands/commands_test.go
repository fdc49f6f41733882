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
		"BLPOP a b 0":     {commands.Command{Reach: commands.OwnKeys, Blocks: true}, "a b"},
		"SORT a STORE b":  {commands.Command{Reach: commands.AnyKeys}, "a"},
		"EVALSHA x 1 a b": {commands.Command{Reach: commands.UndeclaredKeys, Prompt: true}, "a"},
		"SWAPDB 0 1":      {commands.Command{Reach: commands.Everything}, ""},
		"acl SetUser a":   {commands.Command{Reach: commands.Everything}, ""},
		"WAIT 1 0":        {commands.Command{}, ""},
		"CLIENT LIST":     {commands.Command{}, ""},
		"CLIENT CAPA x":   {commands.Command{Kind: commands.Unfamiliar}, ""},
		"PFSELFTEST":      {commands.Command{Kind: commands.Unfamiliar}, ""},
		"CLIENT SETINFO":  {commands.Command{}, ""},
		"INFO":            {commands.Command{}, ""},
		"SCRIPT LOAD x":   {commands.Command{}, ""},
		"CLIENT CACHING":  {commands.Command{Kind: commands.Preface}, ""},
		"WATCH a":         {commands.Command{Kind: commands.Watch}, "a"},
		"CLIENT REPLY ON": {commands.Command{Kind: commands.Unpaired}, ""},
		"FROB a":          {commands.Command{Kind: commands.Unknown, Reach: commands.AnyKeys}, ""},
	} {
		for version, table := range map[string]*commands.Table{"7": current, "6": old} {
			c, keys := find(table, line)
			same := c.Kind == want.Kind && c.Reach == want.Reach && c.Cacheable == want.Cacheable
			same = same && c.Prompt == want.Prompt && c.Blocks == want.Blocks
			if !same || strings.Join(keys, " ") != want.keys {
				t.Errorf("in Redis %s, %s is %+v with the keys %q; want %+v", version, line, c, keys, want)
			}
		}
	}

	if c, _ := find(commands.Default(), "GET a"); c.Cacheable || c.Reach != commands.AnyKeys {
		t.Errorf("before the server is asked, GET is %+v", c)
	}
}

func TestWhichRepliesAreHandovers(t *testing.T) {
	_, list := listCommands(t)
	table := commands.Parse(list)
	const ok, null, text = "+OK\r\n", "$-1\r\n", "$1\r\nx\r\n"
	nothing := []string{null, "*-1\r\n", "_\r\n", ":0\r\n", "*0\r\n", "~0\r\n", "%0\r\n", "-ERR\r\n"}

	for _, c := range []struct {
		lines   string
		yes, no []string
	}{
		{
			lines: "SET k v NX|set k v px 9 nx|SET k v IFEQ x|SETNX k v|MSETNX k v|HSETNX k f v|ZADD k CH NX 1 m|" +
				"LPOP k|BRPOP k 0|BLMOVE a b LEFT LEFT 0|SPOP k|ZPOPMIN k|ZREM k m|SREM k m|LREM k 0 m|SMOVE a b m|GETDEL k|" +
				"RENAME a b|XREAD STREAMS k 0|XREADGROUP GROUP g c STREAMS k >|XRANGE k - +|XCLAIM k g c 0 1",
			yes: []string{ok, text, ":1\r\n", ":10\r\n", "$0\r\n\r\n", "*1\r\n", "%1\r\n", "$", ":"},
			no:  nothing,
		},
		{lines: "SET k v NX GET", yes: []string{null, "_\r\n", "$"}, no: []string{text, "-ERR\r\n"}},
		{lines: "GETSET k v|SET k v GET|WATCH k", yes: []string{ok, null, text}, no: []string{"-ERR\r\n"}},
		{
			lines: "SET k v|SET nx nx EX 9|SET k v XX|INCR k|DEL k|HSET k f v|RPUSH k v|SADD k m|ZADD k 1 nx|EXPIRE k 9|" +
				"XADD k * f v|XGROUP CREATE k g 0|PUBLISH c m|GET k|LRANGE k 0 1|PING|SET|ZADD",
			no: []string{ok, text, ":1\r\n", "*1\r\n"},
		},
	} {
		for line := range strings.SplitSeq(c.lines, "|") {
			args := bytes.Fields([]byte(line))
			for _, reply := range slices.Concat(c.yes, c.no) {
				if got := table.Find(args).Handover(args).In([]byte(reply)); got != slices.Contains(c.yes, reply) {
					t.Errorf("%q as the reply to %s: hand-over is %v", reply, line, got)
				}
			}
		}
	}
}
