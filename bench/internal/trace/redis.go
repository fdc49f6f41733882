package trace

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/hotkey/hotkey/internal/keyspec"
)

// maxKeylessNames bounds Trace.Keyless. Further names are counted together.
const maxKeylessNames = 200

func (t *Trace) countKeyless(name string) {
	const longestName = 40
	if _, counted := t.Keyless[name]; !counted && (len(t.Keyless) >= maxKeylessNames || len(name) > longestName) {
		name = "others"
	}
	t.Keyless[name]++
}

// A monitorParser reads the output of redis-cli monitor:
//
//	1797823099.279000 [0 10.0.0.1:50000] "GET" "sku__1"
type monitorParser struct {
	commands map[string]command
	args     []string
}

func (*monitorParser) layout() Layout { return Layout{Format: Redis, timed: true} }

func (p *monitorParser) parse(line string, e *entry) error {
	line = strings.TrimPrefix(strings.TrimSpace(line), "+") // as it comes from a plain socket
	if line == "OK" {
		return nil
	}
	stamp, rest, _ := strings.Cut(line, " [")
	sender, rest, found := strings.Cut(rest, `] "`)
	at, isTime := parseCount(stamp)
	if !isTime || !found {
		return errors.New("expected a line of redis-cli monitor")
	}
	if err := p.splitArgs(line[len(line)-len(rest)-1:]); err != nil {
		return err
	}

	name := strings.ToUpper(p.args[0])
	c := p.commands[name]
	writes := keyspec.AppendKeys(nil, c.writes, p.args)
	reads := keyspec.AppendKeys(nil, c.reads, p.args)
	if name == "MIGRATE" { // it has an empty key in place of a list
		writes = slices.DeleteFunc(writes, func(key string) bool { return key == "" })
	}

	readKind := Read
	if len(writes) > 0 || strings.HasSuffix(sender, " lua") {
		readKind = InnerRead
	}
	for _, key := range reads {
		e.uses = append(e.uses, Use{Time: at, Key: key, Kind: readKind})
	}
	for _, key := range writes {
		e.uses = append(e.uses, Use{Time: at, Key: key, Kind: Write})
	}
	if len(e.uses) == 0 {
		e.keyless = strings.Clone(name)
	}
	return nil
}

func (p *monitorParser) splitArgs(text string) error {
	p.args = p.args[:0]
	for text != "" {
		quoted, err := strconv.QuotedPrefix(text) // Redis escapes as Go does
		if err != nil {
			return errors.New("the command is cut short")
		}
		arg, _ := strconv.Unquote(quoted)
		p.args = append(p.args, arg)
		text = strings.TrimPrefix(text[len(quoted):], " ")
	}
	return nil
}
