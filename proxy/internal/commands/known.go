package commands

import "strings"

// A Kind is what a command does to its connection.
type Kind uint8

// Most kinds are named after their command.
const (
	// Ordinary commands have one reply, and leave the connection as it was.
	Ordinary Kind = iota
	// Unknown commands are not in the server's list. If one succeeds, it may be any command, renamed.
	Unknown
	// Unfamiliar commands are listed, but may change their connection in a way that the proxy does not know.
	Unfamiliar
	// Unpaired commands end the rule of one reply for each command.
	Unpaired
	// Replicate makes the server send bytes that are not RESP.
	Replicate
	// Topology commands list the addresses of a cluster's nodes.
	Topology
	// Preface commands apply to the next command, as ASKING does.
	Preface

	Auth
	ClientTracking
	Discard
	Exec
	Hello
	Multi
	Quit
	ReadOnly
	ReadWrite
	Reset
	Select
	Unwatch
	Watch
)

// addKnown adds what the reply to COMMAND does not tell. A bar comes before a subcommand.
func (t *Table) addKnown() {
	for kind, names := range map[Kind]string{
		// A subcommand that is not in the table counts as its command.
		Unfamiliar: "client",
		Ordinary: "client|id client|info client|list client|getname client|setname client|setinfo client|help " +
			"client|kill client|pause client|unpause client|unblock client|getredir client|trackinginfo client|no-evict",

		Unpaired: "subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe " +
			"monitor replconf client|reply script|debug",
		Replicate: "sync psync",
		Topology:  "cluster|slots cluster|shards cluster|nodes cluster|replicas cluster|slaves",
		Preface:   "asking client|caching",

		Auth:           "auth",
		ClientTracking: "client|tracking",
		Discard:        "discard",
		Exec:           "exec",
		Hello:          "hello",
		Multi:          "multi",
		Quit:           "quit",
		ReadOnly:       "readonly",
		ReadWrite:      "readwrite",
		Reset:          "reset",
		Select:         "select",
		Unwatch:        "unwatch",
		Watch:          "watch",
	} {
		for name := range strings.FieldsSeq(names) {
			c := t.getOrAdd(name)
			c.Kind = kind
			c.Prompt = false
		}
	}

	// These replace the data, or change who may read it and from which server.
	const changeEverything = "flushall flushdb swapdb debug shutdown replicaof slaveof failover " +
		"acl|setuser acl|deluser acl|load config|set client|pause module|load module|loadex module|unload " +
		"cluster|setslot cluster|delslots cluster|delslotsrange cluster|flushslots " +
		"cluster|failover cluster|replicate cluster|reset"
	for name := range strings.FieldsSeq(changeEverything) {
		c := t.getOrAdd(name)
		c.Reach = Everything
		c.Prompt = false
	}

	// Before Redis 7 there is no flag for these.
	const block = "blpop brpop brpoplpush blmove bzpopmin bzpopmax xread xreadgroup"
	for name := range strings.FieldsSeq(block) {
		if t.byName[name] == nil { // so its keys are not known
			t.byName[name] = &Command{Reach: AnyKeys}
		}
		c := t.byName[name]
		c.Blocks = true
		c.Prompt = false
	}
}

func (t *Table) getOrAdd(fullName string) *Command {
	name, subname, isSubcommand := strings.Cut(fullName, "|")
	if t.byName[name] == nil {
		t.byName[name] = new(Command)
	}
	c := t.byName[name]
	if !isSubcommand {
		return c
	}
	if c.subcommands[subname] == nil {
		c.addSubcommand(subname, new(Command))
	}
	return c.subcommands[subname]
}

// isDeterministic lists the reads whose replies are cached. It leaves out those that
// depend on the time, on chance, on a cursor, or on keys that their arguments do not name.
func isDeterministic(name string) bool {
	switch name {
	case "exists", "type",
		"get", "mget", "getrange", "substr", "strlen", "getbit", "bitcount", "bitpos",
		"hget", "hmget", "hgetall", "hkeys", "hvals", "hlen", "hexists", "hstrlen",
		"lindex", "llen", "lpos", "lrange",
		"scard", "sismember", "smismember", "smembers", "sdiff", "sinter", "sintercard", "sunion",
		"zcard", "zcount", "zlexcount", "zscore", "zmscore", "zrank", "zrevrank",
		"zrange", "zrangebylex", "zrangebyscore", "zrevrange", "zrevrangebylex", "zrevrangebyscore",
		"zdiff", "zinter", "zintercard", "zunion":
		return true
	}
	return false
}

// isHarmless lists the commands without keys that applications mix with their reads.
func isHarmless(name string) bool {
	switch name {
	case "ping", "echo", "publish", "spublish", "time":
		return true
	}
	return false
}

// isScript lists the commands that run a script which may write.
func isScript(name string) bool { return name == "eval" || name == "evalsha" || name == "fcall" }

// leavesConnectionAlone lists the commands without keys that are known to change nothing about
// their connection, with all their subcommands. addKnown has the exceptions, and CLIENT.
func leavesConnectionAlone(fullName string) bool {
	name, _, _ := strings.Cut(fullName, "|")
	switch name {
	case "acl", "bgrewriteaof", "bgsave", "cluster", "command", "commandlog", "config", "debug", "failover",
		"function", "info", "lastsave", "latency", "lolwut", "memory", "module", "object", "pubsub", "replicaof",
		"role", "save", "script", "shutdown", "slaveof", "slowlog", "wait", "waitaof", "xgroup", "xinfo":
		return true
	}
	return isHarmless(name)
}
