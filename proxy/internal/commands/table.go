// Package commands says what each Redis command does, as far as a cache must know:
// where its keys are, what it may change, and what it does to its connection.
//
// Most of that comes from the server's reply to COMMAND. What that does not tell is in known.go.
package commands

import (
	"strings"

	"github.com/hotkey/hotkey/internal/keyspec"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A Reach is what a command may change.
type Reach uint8

// The reaches, from least to most.
const (
	// Nothing is changed.
	Nothing Reach = iota
	// OwnKeys are those that its arguments name.
	OwnKeys
	// UndeclaredKeys may be changed besides its own keys, as by a script. The server's tracking tells which.
	UndeclaredKeys
	// AnyKeys may be changed, and the arguments may name keys that the proxy has not found.
	AnyKeys
	// Everything may change: data, rights or roles. Tracking need not announce it.
	Everything
)

// A Command describes one command or subcommand.
type Command struct {
	Kind  Kind
	Reach Reach
	// Cacheable says that the same arguments and values always give the same reply.
	Cacheable bool
	// Prompt says that the command never blocks, and leaves its connection as it was.
	Prompt bool
	// Blocks says that the command may wait for another client to write its keys, for any length of time.
	Blocks bool

	keys        []keyspec.Spec
	subcommands map[string]*Command

	handover          Handover
	handoverByOptions func(args [][]byte) Handover // in place of handover
}

// A Table describes a server's commands. It does not change once it is made.
type Table struct {
	byName   map[string]*Command
	unlisted *Command
}

// Default returns the table for a server that has not been asked yet.
// It has the commands that affect a connection, and takes all others for writes of any key.
func Default() *Table {
	t := &Table{byName: map[string]*Command{}, unlisted: &Command{Reach: AnyKeys}}
	t.byName["ping"] = &Command{Prompt: true}
	t.byName["watch"] = &Command{handover: IfDone}
	t.addKnown()
	return t
}

// Parse makes a table from the reply to COMMAND, of any version of Redis.
func Parse(reply resp.Value) *Table {
	t := &Table{byName: map[string]*Command{}, unlisted: &Command{Kind: Unknown, Reach: AnyKeys}}
	for _, info := range reply.Items {
		name := strings.ToLower(info.At(infoName).Text)
		c := describe(name, info)
		t.byName[name] = c

		for _, subinfo := range info.At(infoSubcommands).Items {
			fullName := strings.ToLower(subinfo.At(infoName).Text)
			_, subname, _ := strings.Cut(fullName, "|")
			c.addSubcommand(subname, describe(fullName, subinfo))
		}
	}
	t.addKnown()
	return t
}

// The items of one command's entry in the reply to COMMAND. Redis 7 added the last two.
const (
	infoName        = 0
	infoFlags       = 2
	infoFirstKey    = 3
	infoLastKey     = 4
	infoKeyStep     = 5
	infoKeySpecs    = 8
	infoSubcommands = 9
)

func describe(name string, info resp.Value) *Command {
	flags := info.At(infoFlags)
	keys, complete := parseKeys(name, info)
	c := &Command{keys: keys}

	hasKeys := len(keys) > 0 || !complete
	// PFCOUNT is listed as a read, but keeps its result in the value.
	writes := flags.Has("write") || name == "pfcount"
	reads := flags.Has("readonly") && !writes
	switch {
	case reads:
		c.Cacheable = complete && isDeterministic(name)
	case writes && !hasKeys:
		c.Reach = Everything
	case writes && complete && !flags.Has("module"):
		c.Reach = OwnKeys
	case complete && (flags.Has("module") || isScript(name)):
		c.Reach = UndeclaredKeys
	case hasKeys && !flags.Has("pubsub") && name != "watch":
		c.Reach = AnyKeys
	}
	c.findHandover(name)

	// A command that touches no data may change the connection's state.
	if !reads && !writes && !hasKeys && !leavesConnectionAlone(name) {
		c.Kind = Unfamiliar
	}

	c.Blocks = flags.Has("blocking") && hasKeys
	confined := reads || c.Reach == OwnKeys || isHarmless(name) || isScript(name)
	c.Prompt = confined && !c.Blocks && !flags.Has("module")
	return c
}

func (c *Command) addSubcommand(name string, sub *Command) {
	if c.subcommands == nil {
		c.subcommands = map[string]*Command{}
	}
	c.subcommands[name] = sub
}

// Find returns the command that args begin with. args must not be empty.
func (t *Table) Find(args [][]byte) *Command {
	c := lookUp(t.byName, args[0])
	if c == nil {
		return t.unlisted
	}
	if c.subcommands == nil || len(args) < 2 {
		return c
	}
	if sub := lookUp(c.subcommands, args[1]); sub != nil {
		return sub
	}
	return c
}

// lookUp ignores case as Redis does, for ASCII only, and does not allocate.
func lookUp(byName map[string]*Command, name []byte) *Command {
	var buffer [64]byte
	if len(name) > len(buffer) {
		return nil
	}
	for i, c := range name {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		buffer[i] = c
	}
	return byName[string(buffer[:len(name)])]
}
