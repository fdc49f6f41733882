package traffic

import (
	"cmp"
	"slices"
	"sort"
	"strings"

	"github.com/hotkey/hotkey/rules"
)

const (
	// A part of a key becomes a star once it has this many rare values. A key's first word needs
	// more, as that is where a large app has its many kinds of key.
	manyValues     = 50
	manyFirstWords = 250
	// A value is rare if its keys have less than this part of the uses, the writes and the bytes.
	rareShare = 0.04

	// A family is a stray if it has so few keys, and less than this part of the traffic.
	strayKeys  = 2
	strayShare = 0.01
	// maxHomes is how many of the largest families can take in strays.
	maxHomes = 64
)

// Fold finds the parts of the families' names that have very many values, such as user names, and makes
// stars of them. It returns the sums by the new names. The result can be folded again, with that of another sample.
func Fold(families []Group) []Group {
	var whole Load
	shapes := make([]shape, len(families))
	for i := range families {
		whole = whole.Plus(families[i].Load)
		shapes[i] = shape{Group: &families[i], tokens: tokensOf(families[i].Name)}
	}
	foldToken(shapes, 0, &whole)

	folded := newJoiner()
	for _, s := range shapes {
		g := *s.Group
		g.Name = s.pattern()
		folded.add(g)
	}
	return adoptStrays(folded.groups, &whole)
}

// A shape is a family whose name is being folded. Its copies share the tokens.
type shape struct {
	*Group
	tokens []string // words, stars and separators
}

func tokensOf(pattern string) []string {
	tokens := make([]string, 0, min(len(pattern), 8))
	for pattern != "" {
		token := firstToken(pattern)
		if token == `\` && len(pattern) > 1 {
			token = pattern[:2]
		}
		tokens = append(tokens, token)
		pattern = pattern[len(token):]
	}
	return tokens
}

func isWord(token string) bool { return isInWord(rune(token[0])) }

func (s *shape) pattern() string {
	b := make(patternBuilder, 0, len(s.Name))
	for _, token := range s.tokens {
		if token == star {
			b.addStar()
		} else {
			b = append(b, token...)
		}
	}
	return string(b)
}

// after returns what follows a token.
func (s *shape) after(position int) string { return strings.Join(s.tokens[position+1:], "") }

// at returns a token, or "" beyond the last.
func (s *shape) at(position int) string {
	if position >= len(s.tokens) {
		return ""
	}
	return s.tokens[position]
}

// foldToken folds the tokens from position on, of shapes that agree up to there. It reorders the shapes.
func foldToken(shapes []shape, position int, whole *Load) {
	if len(shapes) < manyValues {
		return
	}
	limit := manyValues
	if position == 0 {
		limit = manyFirstWords
	}
	if common, rare := countWords(shapes, position, whole); rare >= limit {
		makeStars(shapes, position, common)
	}

	slices.SortFunc(shapes, func(a, b shape) int { return strings.Compare(a.at(position), b.at(position)) })
	for len(shapes) > 0 {
		token := shapes[0].at(position)
		alike := sort.Search(len(shapes), func(i int) bool { return shapes[i].at(position) != token })
		if token != "" {
			foldToken(shapes[:alike], position+1, whole)
		}
		shapes = shapes[alike:]
	}
}

// countWords returns the common words at a position, and how many rare ones there are.
func countWords(shapes []shape, position int, whole *Load) (common map[string]bool, rare int) {
	// The sum of the largest parts is at least the largest part of the sum, so this errs towards keeping a word.
	shares := map[string]float64{}
	for i := range shapes {
		if token := shapes[i].at(position); token != "" && isWord(token) {
			shares[token] += shapes[i].PartOf(whole)
		}
	}

	common = map[string]bool{}
	for word, share := range shares {
		if share >= rareShare {
			common[word] = true
		}
	}
	return common, len(shares) - len(common)
}

// makeStars replaces the rare values at a position. It replaces a common one too if the same words follow it:
//
//	user:ann:cart, user:bob:cart, …   user:*:cart
//	user:celebrity:cart               user:*:cart
//	user:session:*                    stays, as no word shows that "session" is a name
func makeStars(shapes []shape, position int, common map[string]bool) {
	endings := map[string]bool{}
	for _, s := range shapes {
		if token := s.at(position); token == "" || !isWord(token) || common[token] {
			continue
		}
		s.tokens[position] = star
		if len(common) > 0 {
			endings[s.after(position)] = true
		}
	}

	for _, s := range shapes {
		if common[s.at(position)] && slices.ContainsFunc(s.tokens[position+1:], isWord) && endings[s.after(position)] {
			s.tokens[position] = star
		}
	}
}

// adoptStrays adds single keys, and tiny families, to the narrowest of the large families whose pattern
// matches them. They are mostly IDs that happen to look like words, or the ends of long slugs.
func adoptStrays(families []Group, whole *Load) []Group {
	isStray := func(g *Group) bool {
		isTiny := g.Keys <= strayKeys && g.PartOf(whole) < strayShare
		return isTiny || !slices.Contains(tokensOf(g.Name), star)
	}

	var homes []Group
	for _, g := range families {
		// A pattern without a word matches too much to say anything of a stray.
		if !isStray(&g) && slices.ContainsFunc(tokensOf(g.Name), isWord) {
			homes = append(homes, g)
		}
	}
	slices.SortFunc(homes, func(a, b Group) int {
		return cmp.Or(cmp.Compare(b.PartOf(whole), a.PartOf(whole)), cmp.Compare(a.Name, b.Name))
	})
	homes = homes[:min(len(homes), maxHomes)]
	slices.SortStableFunc(homes, func(a, b Group) int { return cmp.Compare(len(b.Name), len(a.Name)) })

	var patterns []*rules.Pattern
	for _, home := range homes {
		if pattern, err := rules.ParsePattern(home.Name); err == nil { // A name may come from a peer.
			patterns = append(patterns, pattern)
		}
	}
	for i := range families {
		g := &families[i]
		if !isStray(g) {
			continue
		}
		example := exampleOf(g.Name)
		matches := func(p *rules.Pattern) bool { return p.Match(example) }
		if home := slices.IndexFunc(patterns, matches); home >= 0 {
			g.Name = patterns[home].String()
		}
	}
	return Join(families)
}

// exampleOf returns a key of a family, such that any other family that has it has all the family's keys.
// Where the pattern has a star it has a zero byte, which no name has as fixed text.
func exampleOf(pattern string) string {
	var key strings.Builder
	for _, token := range tokensOf(pattern) {
		if token == star {
			key.WriteByte(0)
		} else {
			key.WriteString(strings.TrimPrefix(token, `\`))
		}
	}
	return key.String()
}
