package proxy_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// In a template, K stands for a key, V for a small number, and D for a database.
// Sets hold only numbers, so that both servers list them in the same order.
const (
	readTemplates = "GET K|GET K|MGET K K|STRLEN K|GETRANGE K 0 V|BITCOUNT K|EXISTS K K|TYPE K|" +
		"HGET K V|HGETALL K|HLEN K|HMGET K V V|LRANGE K 0 -1|LLEN K|LINDEX K V|SMEMBERS K|SISMEMBER K V|" +
		"SCARD K|SINTER K K|ZRANGE K 0 -1 WITHSCORES|ZSCORE K V|ZCARD K|ZUNION 2 K K|get K"
	writeTemplates = "SET K V|SET K V EX 9000|MSET K V K V|INCR K|APPEND K V|GETDEL K|SETBIT K V 1|DEL K|DEL K K|" +
		"HSET K V V|HDEL K V|RPUSH K V|LPOP K|LMOVE K K LEFT RIGHT|LMPOP 2 K K LEFT|SADD K V|SMOVE K K V|" +
		"SUNIONSTORE K K K|ZADD K V V|ZPOPMIN K|ZUNIONSTORE K 2 K K|SORT K STORE K|RENAME K K|COPY K K DB D REPLACE|" +
		"MOVE K D|PEXPIREAT K 1|BITOP NOT K K|EVAL return_redis.call('set',ARGV[1],ARGV[2]) 0 K V|" +
		"EVAL return_redis.call('del',KEYS[1]) 1 K"
	otherTemplates = "SELECT D|SELECT D|SELECT 99|MULTI|EXEC|EXEC|EXEC|DISCARD|WATCH K|UNWATCH|RESET|HELLO 2|HELLO 3|HELLO 3|" +
		"PING|FROB K|GET|FLUSHDB|SWAPDB D D|AUTH default x|DBSIZE"
)

// A generator mostly repeats a few reads, so that they are in the cache when a write comes.
type generator struct {
	random *rand.Rand
	reads  [4]string
}

func (g *generator) command() string {
	n := g.random.IntN(100)
	read := &g.reads[g.random.IntN(len(g.reads))]
	switch {
	case n < 8:
		return fillIn(writeTemplates, g.random)
	case n < 11:
		return fillIn(otherTemplates, g.random)
	case n < 14 || *read == "":
		*read = fillIn(readTemplates, g.random)
	}
	return *read
}

func fillIn(templates string, random *rand.Rand) string {
	choices := strings.Split(templates, "|")

	words := strings.Fields(choices[random.IntN(len(choices))])
	for i, word := range words {
		switch word {
		case "K":
			words[i] = hotKeys()[random.IntN(3)]
		case "V", "D":
			words[i] = strconv.Itoa(random.IntN(2))
		}
	}
	return strings.Join(words, " ")
}

// A twin is one client of the proxy, and one of a second Redis, which are sent the same bytes.
type twin struct{ proxied, plain *conn }

func TestRandomCommandsGetRedisOwnBytes(t *testing.T) {
	t.Parallel()
	seed, _ := strconv.ParseUint(os.Getenv("RAPID_SEED"), 10, 64)
	random := rand.New(rand.NewPCG(seed, 0))
	generate := generator{random: random}
	_, p := startPair(t)
	second := testkit.StartRedis(t)

	twins := make([]twin, 4)
	var history []string
	for range 8000 {
		i := random.IntN(len(twins))
		if twins[i].plain == nil || random.IntN(60) == 0 {
			twins[i] = twin{proxied: p.dial(), plain: dial(t, second.Address)}
			history = append(history, fmt.Sprint(i, " connects"))
		}

		commands := make([]string, 1+random.IntN(3)*random.IntN(4))
		for j := range commands {
			commands[j] = generate.command()
		}
		history = append(history, fmt.Sprintf("%d %q", i, commands))

		request := encode(commands...)
		cut := random.IntN(len(request)) * random.IntN(2)
		twins[i].proxied.write(request[:cut])
		twins[i].proxied.write(request[cut:])
		twins[i].plain.write(request)
		for _, command := range commands {
			got, want := withoutID(twins[i].proxied.read()), withoutID(twins[i].plain.read())
			if got != want {
				recent := strings.Join(history[max(0, len(history)-40):], "\n")
				t.Fatalf("with seed %d, %s gave %q, want %q, after:\n%s", seed, command, got, want, recent)
			}
		}
	}

	served := p.served()
	t.Logf("%v of %v commands were answered from memory", served, p.metric("commands_total"))
	if served < 2000 {
		t.Errorf("only %v commands were answered from memory, which shows too little", served)
	}
}

// withoutID takes the connection's number out of each reply to HELLO.
func withoutID(reply string) string {
	parts := strings.Split(reply, bulk("id"))
	for i := 1; i < len(parts); i++ {
		_, parts[i], _ = strings.Cut(parts[i], "\r\n")
	}
	return strings.Join(parts, "")
}
