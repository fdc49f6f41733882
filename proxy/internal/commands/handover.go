package commands

import (
	"bytes"
	"strings"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A Handover says which replies to a command hand the client a turn or a piece of work, as a
// lock or a queue does. The client then relies on seeing all that the previous holder wrote.
type Handover uint8

const (
	// Never is for reads and ordinary writes.
	Never Handover = iota
	// IfTaken is every reply but those that say "nothing for you": errors, nulls, zeros and empty lists.
	IfTaken
	// IfAbsent is for SET with NX and GET, which has won the lock unless it returns an old value.
	IfAbsent
	// IfDone is every reply but an error. It is for commands whose outcome only the client can judge.
	IfDone
)

// In says whether a reply that begins with start is a hand-over. If start is too short to tell, it says yes.
func (h Handover) In(start []byte) bool {
	kind := resp.Type(start[0])
	if h == Never || kind.IsError() {
		return false
	}

	var next byte
	if len(start) > 1 {
		next = start[1]
	}
	switch h {
	case IfTaken:
		null := kind == resp.Null || ((kind == resp.Bulk || kind == resp.Array) && next == '-')
		countable := kind == resp.Integer || kind == resp.Array || kind == resp.Set || kind == resp.Map
		return !null && (!countable || next != '0')
	case IfAbsent:
		oldValue := kind == resp.Bulk && '0' <= next && next <= '9'
		return !oldValue
	}
	return true
}

// Handover returns which replies are hand-overs, when the command has these arguments.
func (c *Command) Handover(args [][]byte) Handover {
	if c.handoverByOptions != nil {
		return c.handoverByOptions(args)
	}
	return c.handover
}

// findHandover treats every write as a hand-over unless it is known to be
// ordinary, so that conditional writes added by later versions of Redis are safe.
func (c *Command) findHandover(name string) {
	switch {
	case name == "set":
		c.handoverByOptions = setHandover
	case name == "zadd":
		c.handoverByOptions = zaddHandover
	// EXEC detects only writes that come after WATCH, so reads on other connections must see all earlier writes.
	case name == "getset", name == "watch":
		c.handover = IfDone
	case readsMessages(name), c.Reach == OwnKeys && !isOrdinaryWrite(name):
		c.handover = IfTaken
	}
}

// setHandover reads: SET KEY VALUE [OPTION]...
func setHandover(args [][]byte) Handover {
	var ifAbsent, compares, returnsOld bool
	for _, option := range args[min(3, len(args)):] {
		ifAbsent = ifAbsent || is(option, "nx")
		compares = compares || (len(option) > 2 && is(option[:2], "if")) // IFEQ and its relatives
		returnsOld = returnsOld || is(option, "get")
	}

	switch {
	case ifAbsent && returnsOld:
		return IfAbsent
	case returnsOld:
		return IfDone
	case ifAbsent || compares:
		return IfTaken
	}
	return Never
}

// zaddHandover reads: ZADD KEY [OPTION]... SCORE MEMBER...
func zaddHandover(args [][]byte) Handover {
	const firstOption, mostOptions = 2, 3 // NX goes only with CH and INCR
	for i := firstOption; i < min(firstOption+mostOptions, len(args)-2); i++ {
		if is(args[i], "nx") {
			return IfTaken
		}
	}
	return Never
}

func is(arg []byte, word string) bool { return bytes.EqualFold(arg, []byte(word)) }

// readsMessages lists the reads with which a client takes its work from a stream.
func readsMessages(name string) bool {
	return name == "xread" || name == "xrange" || name == "xrevrange"
}

// isOrdinaryWrite lists the writes that store, count or delete, and take nothing that another client has left.
func isOrdinaryWrite(name string) bool {
	switch name {
	case "setex", "psetex", "mset", "append", "setrange", "getex", "setbit", "bitfield", "bitop",
		"incr", "incrby", "incrbyfloat", "decr", "decrby",
		"del", "unlink", "expire", "expireat", "pexpire", "pexpireat", "persist", "restore", "copy",
		"hset", "hmset", "hdel", "hincrby", "hincrbyfloat",
		"hexpire", "hexpireat", "hpexpire", "hpexpireat", "hpersist", "hgetex",
		"lpush", "rpush", "lpushx", "rpushx", "linsert", "lset", "ltrim",
		"sadd", "sdiffstore", "sinterstore", "sunionstore",
		"zincrby", "zremrangebylex", "zremrangebyrank", "zremrangebyscore",
		"zdiffstore", "zinterstore", "zunionstore", "zrangestore",
		"xadd", "xack", "xdel", "xtrim", "xsetid",
		"pfadd", "pfcount", "pfmerge", "geoadd", "geosearchstore", "georadius", "georadiusbymember":
		return true
	}
	return strings.HasPrefix(name, "xgroup")
}
