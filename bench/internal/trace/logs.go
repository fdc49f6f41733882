package trace

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// parseAccess takes the path, without its query, as the key:
//
//	10.0.0.1 - - [21/Dec/2026:03:18:19 +0000] "GET /sku/1?ref=a HTTP/1.1" 200 512
func parseAccess(line string) ([]Use, error) {
	before, rest, _ := strings.Cut(line, `] "`)
	at, err := time.Parse("02/Jan/2006:15:04:05 -0700", before[strings.LastIndex(before, "[")+1:])
	if err != nil {
		return nil, errors.New(`expected an access log line, with [time] "request"`)
	}
	request, _, _ := strings.Cut(rest, `" `)
	fields := strings.Fields(strings.TrimSuffix(request, `"`))
	if len(fields) < 2 {
		return nil, errors.New("the request has no path")
	}
	path, _, _ := strings.Cut(fields[1], "?")
	return []Use{{Time: at, Key: path}}, nil
}

// parseMonitor returns the keys that a command reads or writes:
//
//	1797823099.279000 [0 10.0.0.1:50000] "GET" "sku__1"
func parseMonitor(line string) (uses []Use, err error) {
	if line == "OK" {
		return nil, nil
	}
	stamp, rest, _ := strings.Cut(line, " [")
	_, rest, found := strings.Cut(rest, `] "`)
	at, err := parseTime(stamp)
	if err != nil || !found {
		return nil, errors.New("expected a line of redis-cli monitor")
	}
	var args []string
	for rest = `"` + rest; rest != ""; {
		quoted, err := strconv.QuotedPrefix(rest) // Redis escapes as Go does
		if err != nil {
			return nil, errors.New("the command is cut short")
		}
		arg, _ := strconv.Unquote(quoted)
		args = append(args, arg)
		rest = strings.TrimPrefix(rest[len(quoted):], " ")
	}

	step, write := keysOf(strings.ToUpper(args[0]))
	if step == noKeys {
		return nil, nil
	}
	for i := 1; i < len(args); i += step {
		uses = append(uses, Use{Time: at, Key: args[i], Write: write})
	}
	return uses, nil
}

// How far apart a command's keys are, from its first argument on.
const (
	noKeys   = 0
	everyArg = 1
	pairs    = 2
	firstArg = 1 << 30
)

func keysOf(command string) (step int, write bool) {
	switch command {
	case "MGET", "EXISTS":
		return everyArg, false
	case "GET", "GETEX", "GETRANGE", "GETBIT", "STRLEN", "JSON.GET",
		"HGET", "HMGET", "HGETALL", "HEXISTS", "HKEYS", "HVALS", "HLEN",
		"LRANGE", "LINDEX", "LLEN",
		"SMEMBERS", "SISMEMBER", "SMISMEMBER", "SCARD",
		"ZRANGE", "ZREVRANGE", "ZRANGEBYSCORE", "ZREVRANGEBYSCORE", "ZSCORE", "ZRANK", "ZREVRANK", "ZCARD", "ZCOUNT":
		return firstArg, false
	case "DEL", "UNLINK":
		return everyArg, true
	case "MSET", "MSETNX":
		return pairs, true
	case "SET", "SETEX", "PSETEX", "SETNX", "GETSET", "GETDEL", "APPEND", "SETBIT",
		"INCR", "INCRBY", "DECR", "DECRBY", "JSON.SET",
		"HSET", "HMSET", "HSETNX", "HDEL", "HINCRBY",
		"LPUSH", "RPUSH", "LPOP", "RPOP", "LSET", "LREM", "LTRIM",
		"SADD", "SREM", "SPOP",
		"ZADD", "ZREM", "ZINCRBY":
		return firstArg, true
	}
	return noKeys, false
}
