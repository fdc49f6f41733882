package traffic

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hotkey/hotkey/rules"
)

const (
	star = "*"
	// A shape ends in a star once it is this long. Escapes and all, that is well within a pattern's limit.
	maxShape = 200
	// It also does so after this many words, which bounds the cost of folding.
	maxWords = 12
	// These join the parts of one value, as in an address, a date, a slug or a path.
	joiners = "-._@+% /"

	digits    = "0123456789"
	hexDigits = digits + "abcdefABCDEF"
	uuidForm  = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"
)

// A shaper turns keys into patterns. It is the first words, such as "s3", whose digits are no ID.
type shaper map[string]bool

// newShaper takes the digits of a first word for a part of its name if only a few such words have the same letters.
func newShaper(rows []Row) shaper {
	const mostNames, mostDigits = 4, 2
	byStem := map[string][]string{}
	for i := range rows {
		word := firstToken(rows[i].Key)
		stem := strings.TrimRight(word, digits)
		isNumbered := stem != "" && stem != word && word != rows[i].Key && !strings.ContainsFunc(word, isBinary)
		if isNumbered && len(byStem[stem]) <= mostNames && !slices.Contains(byStem[stem], word) {
			byStem[stem] = append(byStem[stem], word)
		}
	}

	s := shaper{}
	for stem, words := range byStem {
		isLong := func(word string) bool { return len(word) > min(len(stem)+mostDigits, maxShape/2) }
		if len(words) > mostNames || slices.ContainsFunc(words, isLong) {
			continue
		}
		for _, word := range words {
			s[word] = true
		}
	}
	return s
}

// shapeOf returns the pattern that has a star for each part of key that looks like an ID, and for a URL's query.
//
//	user:42:cart        user:*:cart
//	/v2/items/7f3a9c    /v2/items/*
//	ip__203.0.113.7     ip__*
func (s shaper) shapeOf(key string) string {
	shape := make(patternBuilder, 0, 64)
	if word := firstToken(key); s[word] {
		shape = append(shape, word...)
		key = key[len(word):]
	}
	query := strings.IndexByte(key, '?') + 1
	hasQuery := query > 0 && query < len(key)
	if hasQuery {
		key = key[:query]
	}

	if first := strings.IndexFunc(key, isBinary); first >= 0 {
		// Binary data has printable bytes too, so all from the first unprintable one to the last is one value.
		last := strings.LastIndexFunc(key, isBinary)
		_, size := utf8.DecodeRuneInString(key[last:])
		shape.addText(key[:first])
		shape.addStar()
		key = key[last+size:]
	}
	shape.addText(key)
	if hasQuery {
		shape.addStar()
	}
	return string(shape)
}

func isBinary(r rune) bool { return r == utf8.RuneError || !unicode.IsPrint(r) }

func isInWord(r rune) bool { return r >= utf8.RuneSelf || unicode.IsLetter(r) || unicode.IsDigit(r) }

// firstToken returns the word that text starts with, or else its first byte.
func firstToken(text string) string {
	end := strings.IndexFunc(text, func(r rune) bool { return !isInWord(r) })
	if end < 0 {
		return text
	}
	return text[:max(1, end)]
}

// A patternBuilder is the start of a pattern.
type patternBuilder []byte

// addText adds the shape of printable text.
func (b *patternBuilder) addText(text string) {
	for words := 0; text != ""; {
		token := firstToken(text)
		if isWord(token) {
			words++
		}
		if startsWithUUID(text) {
			token = text[:len(uuidForm)]
		}
		if len(*b)+len(token) > maxShape || words > maxWords {
			b.addStar()
			return
		}
		text = text[len(token):]

		fixed := fixedPart(token)
		if isWord(token) {
			*b = append(*b, fixed...)
		} else {
			*b = append(*b, rules.QuotePattern(fixed)...)
		}
		if fixed != token {
			b.addStar()
		}
	}
}

// addStar lets the last star stand for this one too, if only joiners are between them.
func (b *patternBuilder) addStar() {
	trimmed := strings.TrimRight(string(*b), joiners)
	if before, found := strings.CutSuffix(trimmed, star); found && !endsInEscape(before) {
		*b = (*b)[:len(trimmed)]
		return
	}
	*b = append(*b, star...)
}

func endsInEscape(pattern string) bool {
	backslashes := len(pattern) - len(strings.TrimRight(pattern, `\`))
	return backslashes%2 == 1
}

// fixedPart returns the start of a token that is no ID.
func fixedPart(token string) string {
	// Words such as "b2b" and "decade" are hex too.
	const shortestHex, shortestHexWithoutDigit, shortestRandom = 4, 8, 16

	stem := strings.TrimRight(token, digits)
	isHex := strings.Trim(strings.TrimPrefix(token, "0x"), hexDigits) == ""
	switch {
	case stem == "v" && len(token) <= len("v10"): // a version
		return token
	case isHex && len(token) >= shortestHex && strings.ContainsAny(token, digits):
		return ""
	case isHex && len(token) >= shortestHexWithoutDigit, startsWithUUID(token):
		return ""
	case len(token) >= shortestRandom && strings.ContainsAny(stem, digits):
		return ""
	default:
		return stem
	}
}

func startsWithUUID(text string) bool {
	if len(text) < len(uuidForm) {
		return false
	}
	for i := range len(uuidForm) {
		fits := text[i] == '-'
		if uuidForm[i] == 'x' {
			fits = strings.IndexByte(hexDigits, text[i]) >= 0
		}
		if !fits {
			return false
		}
	}
	return true
}
