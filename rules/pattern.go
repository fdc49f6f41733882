package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	// maxPatternSize limits a pattern's text, and with it the cost of a match.
	maxPatternSize = 512
	// maxPatterns limits the rules of one app that have a pattern.
	maxPatterns = 256
)

// A Pattern matches whole keys as the MATCH option of Redis's SCAN does, byte by byte:
//
//	a*      "a" and then any bytes, or none
//	a?      "a" and then one byte
//	[abc]   one of these bytes; also [a-z], and [^abc] for any other
//	\*      the star itself, and so for any byte
//
// A match takes time in proportion to the key's length, whatever the pattern.
// A Pattern never changes, and is safe for concurrent use.
type Pattern struct {
	text string
	// The fixed text before the first wildcard, and after the last. Without wildcards, all of it is in beginning.
	beginning, end string
	endWord        uint64 // the end as a number, if it is short
	// pieces are the runs of fixed text between the wildcards.
	pieces  []string
	minSize int // of a key that matches
	// middle matches what lies between beginning and end. It is nil if stars are the only wildcards there.
	middle *automaton
	fixed  bool   // there are no wildcards
	sample string // a text that matches between beginning and end, for examples in warnings
}

// ParsePattern reads a pattern of at most 512 bytes. It refuses the slips that
// Redis would guess at, such as a bracket that is never closed.
func ParsePattern(text string) (*Pattern, error) {
	p, err := compilePattern(text)
	if err != nil {
		return nil, fmt.Errorf("the pattern %w", err)
	}
	return p, nil
}

// compilePattern is ParsePattern with an error that continues a sentence.
func compilePattern(text string) (*Pattern, error) {
	if text == "" {
		return nil, errors.New(`is empty; use "*" to match every key`)
	}
	if len(text) > maxPatternSize {
		return nil, fmt.Errorf("%.60q has %d bytes; shorten it to %d", text, len(text), maxPatternSize)
	}
	tokens, err := scanPattern(text)
	if err != nil {
		return nil, fmt.Errorf("%.60q %w", text, err)
	}

	p := &Pattern{text: text}
	for _, t := range tokens {
		if t.kind != starToken {
			p.minSize++
		}
	}

	runs := fixedRuns(tokens)
	p.beginning = runs[0]
	if len(runs) == 1 {
		p.fixed = true
		return p, nil
	}
	p.end = runs[len(runs)-1]
	p.endWord = lastBytes(p.end, min(len(p.end), wordSize))
	p.pieces = slices.DeleteFunc(runs[1:len(runs)-1], func(run string) bool { return run == "" })

	middle := tokens[len(p.beginning) : len(tokens)-len(p.end)]
	p.sample = sampleOf(middle)
	if slices.ContainsFunc(middle, func(t token) bool { return t.kind == classToken }) {
		p.middle = newAutomaton(middle)
	}
	return p, nil
}

// fixedRuns splits a pattern at each wildcard.
func fixedRuns(tokens []token) (runs []string) {
	var run []byte
	for _, t := range tokens {
		if t.kind == literalToken {
			run = append(run, t.literal)
			continue
		}
		runs = append(runs, string(run))
		run = run[:0]
	}
	return append(runs, string(run))
}

// QuotePattern returns the pattern that matches literal and nothing else.
func QuotePattern(literal string) string {
	var out strings.Builder
	for i := range len(literal) {
		if strings.IndexByte(`*?[]\`, literal[i]) >= 0 {
			out.WriteByte('\\')
		}
		out.WriteByte(literal[i])
	}
	return out.String()
}

// LooksLikePattern guesses whether whoever wrote key meant it as a pattern. It
// is meant for warnings. A star counts, but a URL's query and an index in brackets do not.
func LooksLikePattern(key string) bool {
	if strings.Contains(key, "*") {
		return true
	}
	mayBeURL := strings.ContainsAny(key, "/=")
	if strings.Contains(key, "?") && !mayBeURL {
		return true
	}

	_, afterOpening, _ := strings.Cut(key, "[")
	class, _, closed := strings.Cut(afterOpening, "]")
	startsWithRange := len(class) >= 3 && class[1] == '-'
	return closed && (startsWithRange || strings.HasPrefix(class, "^"))
}

// String returns the pattern as it was written.
func (p *Pattern) String() string { return p.text }

// Match says whether the pattern matches all of key.
func (p *Pattern) Match(key string) bool {
	return strings.HasPrefix(key, p.beginning) && p.matchRest(key)
}

// matchRest is Match for a key that is known to have the pattern's beginning.
func (p *Pattern) matchRest(key string) bool {
	if len(key) < p.minSize {
		return false
	}
	if len(p.end) <= wordSize { // as most ends are short, and not worth a call
		if lastBytes(key, len(p.end)) != p.endWord {
			return false
		}
	} else if !strings.HasSuffix(key, p.end) {
		return false
	}

	rest := key[len(p.beginning) : len(key)-len(p.end)]
	switch {
	case p.fixed:
		return rest == ""
	case p.middle != nil:
		return p.middle.match(rest)
	}

	// Each piece has a star on both sides, so its first occurrence is as good as any, and nothing is tried twice.
	for _, piece := range p.pieces {
		at := strings.Index(rest, piece)
		if at < 0 {
			return false
		}
		rest = rest[at+len(piece):]
	}
	return true
}

// isPrefix says whether the pattern matches every key that has its beginning, as "cart:*" does.
func (p *Pattern) isPrefix() bool {
	return !p.fixed && p.middle == nil && p.minSize == len(p.beginning)
}
