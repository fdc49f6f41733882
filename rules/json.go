package rules

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// maxDepth limits how deep JSON may nest, and how long a chain of YAML merges may be.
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
	if err := p.skipBlank(); err != nil {
		return node{}, err
	}
	if p.rest == "" {
		return node{kind: nullNode}, nil
	}

	root, err := p.value(0)
	if err != nil {
		return node{}, err
	}

	if err := p.skipBlank(); err != nil {
		return node{}, err
	}
	if p.rest != "" {
		return node{}, p.expected("the end, as all rules go in one list")
	}
	return root, nil
}

// expected returns the error for finding something other than what.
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

// advance consumes n bytes, and returns them.
func (p *jsonParser) advance(n int) string {
	taken := p.rest[:n]
	p.line += strings.Count(taken, "\n")
	p.rest = p.rest[n:]
	return taken
}

// takeWhile consumes the characters that match, and returns them.
func (p *jsonParser) takeWhile(matches func(rune) bool) string {
	after := strings.TrimLeftFunc(p.rest, matches)
	return p.advance(len(p.rest) - len(after))
}

// take consumes token, if it comes next.
func (p *jsonParser) take(token string) bool {
	found := strings.HasPrefix(p.rest, token)
	if found {
		p.advance(len(token))
	}
	return found
}

// skipBlank consumes white space and comments.
func (p *jsonParser) skipBlank() error {
	for {
		p.takeWhile(unicode.IsSpace)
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

func (p *jsonParser) value(depth int) (node, error) {
	line := p.line
	switch {
	case depth > maxDepth:
		return node{}, fmt.Errorf("line %d: nested too deeply; rules are a flat list", line)
	case p.take("["):
		items, err := p.members("]", func() (node, error) { return p.value(depth + 1) })
		return node{kind: listNode, line: line, items: items}, err
	case p.take("{"):
		fields, err := p.members("}", func() (node, error) { return p.field(depth + 1) })
		return node{kind: objectNode, line: line, items: fields}, err
	default:
		return p.scalar()
	}
}

func (p *jsonParser) scalar() (node, error) {
	line := p.line
	text, quoted, err := p.word("a value")
	if err != nil {
		return node{}, err
	}

	if !quoted && text == "null" {
		return node{kind: nullNode, line: line}, nil
	}
	if !quoted && needsQuotes(text) {
		return node{}, fmt.Errorf("line %d: %.20q needs quotes", line, text)
	}
	return node{kind: scalarNode, line: line, text: text}, nil
}

// needsQuotes is false for a boolean, a number, and a time such as 2s. word is not empty.
func needsQuotes(word string) bool {
	if lower := strings.ToLower(word); lower == "true" || lower == "false" {
		return false
	}
	if word[0] >= '0' && word[0] <= '9' {
		return false
	}
	_, err := strconv.ParseFloat(word, 64)
	return err != nil
}

// members reads the members of a list or an object, and the bracket that closes it.
func (p *jsonParser) members(closer string, readMember func() (node, error)) ([]node, error) {
	var members []node
	needComma := false
	for {
		if err := p.skipBlank(); err != nil {
			return nil, err
		}

		switch {
		case p.take(closer):
			return members, nil
		case p.take(","):
			needComma = false
		case needComma || p.rest == "":
			return nil, p.expected("a comma or " + closer)
		default:
			member, err := readMember()
			if err != nil {
				return nil, err
			}
			members = append(members, member)
			needComma = true
		}
	}
}

// field reads a name, a colon and a value.
func (p *jsonParser) field(depth int) (node, error) {
	name, _, err := p.word("a field name")
	if err != nil {
		return node{}, err
	}

	if err := p.skipBlank(); err != nil {
		return node{}, err
	}
	if !p.take(":") {
		return node{}, p.expected("a colon")
	}
	if err := p.skipBlank(); err != nil {
		return node{}, err
	}

	n, err := p.value(depth)
	n.name = name
	return n, err
}

// word reads a string, in either kind of quotes or in none. what names it in an error.
func (p *jsonParser) word(what string) (text string, quoted bool, err error) {
	if strings.HasPrefix(p.rest, `"`) || strings.HasPrefix(p.rest, "'") {
		text, err = p.quoted()
		return text, true, err
	}

	text = p.takeWhile(func(r rune) bool {
		return unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("_$@+-.", r)
	})
	if text == "" {
		return "", false, p.expected(what)
	}
	return text, false, nil
}

// quoted reads a string, from its opening quote on.
func (p *jsonParser) quoted() (string, error) {
	firstLine := p.line
	quote := p.advance(1)

	var out strings.Builder
	for {
		plain := strings.IndexAny(p.rest, quote+`\`)
		if plain < 0 {
			return "", fmt.Errorf("line %d: a string is never closed; add %s", firstLine, quote)
		}
		out.WriteString(p.advance(plain))
		if p.take(quote) {
			return out.String(), nil
		}

		unescaped, err := p.escape()
		if err != nil {
			return "", err
		}
		out.WriteString(unescaped)
	}
}

// escape reads an escape, from its backslash on, and returns what it stands for.
func (p *jsonParser) escape() (string, error) {
	if units := p.unicodeEscapes(); len(units) > 0 {
		return string(utf16.Decode(units)), nil
	}

	// A backslash and written[i] stand for meant[i].
	const (
		written = `"'\/bfnrt`
		meant   = "\"'\\/\b\f\n\r\t"
	)
	if len(p.rest) >= 2 {
		if i := strings.IndexByte(written, p.rest[1]); i >= 0 {
			p.advance(2)
			return meant[i : i+1], nil
		}
	}
	return "", p.expected(`an escape such as \n, or \\ for a backslash`)
}

// unicodeEscapes reads all \uXXXX that follow each other, since two may make one character.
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
