package rules

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const maxDepth = 32

// A jsonParser reads what Java's fastjson reads, which running clusters hold:
// JSON with comments, stray commas, single quotes and bare names.
type jsonParser struct {
	rest string
	line int
}

// parseJSON returns a null node for a blank text.
func parseJSON(text string) (node, error) {
	p := &jsonParser{rest: text, line: 1}
	if err := p.skipBlank(); err != nil || p.rest == "" {
		return node{}, err
	}
	root, err := p.value(0)
	if err == nil {
		err = p.skipBlank()
	}
	if err == nil && p.rest != "" {
		err = p.expected("the end, as all rules go in one list")
	}
	return root, err
}

func (p *jsonParser) expected(what string) error {
	if p.rest == "" {
		return fmt.Errorf("line %d: the text ends early; expected %s", p.line, what)
	}
	found, _, _ := strings.Cut(p.rest, "\n")
	if r, _ := utf8.DecodeRuneInString(found); strings.ContainsRune("“”‘’，：", r) {
		return fmt.Errorf("line %d: %q is typographic; retype it as plain ASCII punctuation", p.line, r)
	}
	return fmt.Errorf("line %d: expected %s, found %.20q", p.line, what, found)
}

func (p *jsonParser) advance(n int) string {
	taken := p.rest[:n]
	p.line += strings.Count(taken, "\n")
	p.rest = p.rest[n:]
	return taken
}

func (p *jsonParser) take(token string) bool {
	found := strings.HasPrefix(p.rest, token)
	if found {
		p.advance(len(token))
	}
	return found
}

func (p *jsonParser) skipBlank() error {
	for {
		p.advance(len(p.rest) - len(strings.TrimLeftFunc(p.rest, unicode.IsSpace)))
		switch {
		case p.take("//"):
			comment, _, _ := strings.Cut(p.rest, "\n")
			p.advance(len(comment))
		case p.take("/*"):
			end := strings.Index(p.rest, "*/")
			if end < 0 {
				return fmt.Errorf("line %d: a comment is never closed; add */", p.line)
			}
			p.advance(end + 2)
		default:
			return nil
		}
	}
}

func (p *jsonParser) value(depth int) (n node, err error) {
	n.line = p.line
	switch {
	case depth > maxDepth:
		return n, fmt.Errorf("line %d: nested too deeply; rules are a flat list", p.line)
	case p.take("["):
		n.kind = listNode
		n.items, err = p.members("]", func() (node, error) { return p.value(depth + 1) })
	case p.take("{"):
		n.kind = objectNode
		n.items, err = p.members("}", func() (node, error) { return p.field(depth + 1) })
	default:
		var quoted bool
		n.text, quoted, err = p.word("a value")
		if quoted || n.text != "null" {
			n.kind = scalarNode
		}
		if _, numberErr := strconv.ParseFloat(n.text, 64); err == nil && !quoted && numberErr != nil && !isBareValue(n.text) {
			err = fmt.Errorf("line %d: %.20q needs quotes", n.line, n.text)
		}
	}
	return n, err
}

// isBareValue also lets through a time such as 2s.
func isBareValue(text string) bool {
	lower := strings.ToLower(text)
	return text == "null" || lower == "true" || lower == "false" || text != "" && text[0] >= '0' && text[0] <= '9'
}

func (p *jsonParser) members(closer string, member func() (node, error)) (items []node, err error) {
	for separated := true; ; {
		if err := p.skipBlank(); err != nil {
			return nil, err
		}
		switch {
		case p.take(closer):
			return items, nil
		case p.take(","):
			separated = true
		case !separated || p.rest == "":
			return nil, p.expected("a comma or " + closer)
		default:
			item, err := member()
			if err != nil {
				return nil, err
			}
			items, separated = append(items, item), false
		}
	}
}

func (p *jsonParser) field(depth int) (node, error) {
	name, _, err := p.word("a field name")
	if err == nil {
		err = p.skipBlank()
	}
	if err == nil && !p.take(":") {
		err = p.expected("a colon")
	}
	if err == nil {
		err = p.skipBlank()
	}
	if err != nil {
		return node{}, err
	}
	n, err := p.value(depth)
	n.name = name
	return n, err
}

// word reads a string, in either kind of quotes or in none.
func (p *jsonParser) word(what string) (text string, quoted bool, err error) {
	if strings.HasPrefix(p.rest, `"`) || strings.HasPrefix(p.rest, "'") {
		text, err = p.quoted(p.advance(1))
		return text, true, err
	}
	after := strings.TrimLeftFunc(p.rest, func(r rune) bool {
		return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("_$@+-.", r)
	})
	if len(after) == len(p.rest) {
		return "", false, p.expected(what)
	}
	return p.advance(len(p.rest) - len(after)), false, nil
}

func (p *jsonParser) quoted(quote string) (string, error) {
	var out strings.Builder
	for start := p.line; ; {
		n := strings.IndexAny(p.rest, quote+`\`)
		if n < 0 {
			return "", fmt.Errorf("line %d: a string is never closed; add %s", start, quote)
		}
		out.WriteString(p.advance(n))
		if p.take(quote) {
			return out.String(), nil
		}
		if units := p.unicodeEscapes(); len(units) > 0 {
			out.WriteString(string(utf16.Decode(units)))
			continue
		}
		const written, meant = `"'\/bfnrt`, "\"'\\/\b\f\n\r\t"
		if len(p.rest) < 2 || strings.IndexByte(written, p.rest[1]) < 0 {
			return "", p.expected(`an escape such as \n, or \\ for a backslash`)
		}
		out.WriteByte(meant[strings.IndexByte(written, p.advance(2)[1])])
	}
}

// unicodeEscapes reads a whole run, since two escapes may make one character.
func (p *jsonParser) unicodeEscapes() (units []uint16) {
	for len(p.rest) >= 6 && strings.HasPrefix(p.rest, `\u`) {
		unit, err := strconv.ParseUint(p.rest[2:6], 16, 16)
		if err != nil {
			break
		}
		units = append(units, uint16(unit))
		p.advance(6)
	}
	return units
}
