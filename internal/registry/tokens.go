package registry

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
)

// A token is random and long, so a plain hash protects it.
const minTokenLength = 16

// A TokenHash stands for an app's token wherever it is kept.
type TokenHash string

// HashToken returns the hash of a token.
func HashToken(token string) TokenHash {
	sum := sha256.Sum256([]byte(token))
	return TokenHash(hex.EncodeToString(sum[:]))
}

// A TokenSet is a value of Tokens. A nil TokenSet admits everyone.
type TokenSet struct {
	// Several hashes are valid while a token is being replaced.
	Hashes []TokenHash `json:"sha256"`
}

// ParseTokenSet reads a value of Tokens. With an error, it returns a TokenSet that admits no one.
func ParseTokenSet(value string) (*TokenSet, error) {
	var tokens TokenSet
	if err := json.Unmarshal([]byte(value), &tokens); err != nil {
		return &TokenSet{}, fmt.Errorf("the stored token is damaged, so no one is admitted; set it again: %w", err)
	}
	return &tokens, nil
}

// Admits says whether the token with this hash is in the set. The comparison need
// not take constant time: timing could leak only the hash, and not the token.
func (s *TokenSet) Admits(hash TokenHash) bool { return s == nil || slices.Contains(s.Hashes, hash) }

// CheckToken returns an error if token is not fit to be set.
func CheckToken(token string) error {
	if len(token) < minTokenLength {
		return fmt.Errorf("the token is too short to keep anyone out; use at least %d random characters",
			minTokenLength)
	}
	return nil
}

// Tokens returns the app's tokens, or nil if it admits everyone.
func (r *Registry) Tokens(ctx context.Context, app string) (*TokenSet, error) {
	stored, err := r.Get(ctx, Tokens, app)
	if err != nil || stored.Deleted {
		return nil, err
	}
	tokens, _ := ParseTokenSet(stored.Value) // if damaged, it admits no one, as in the workers
	return tokens, nil
}

// SetToken makes token the app's only token or, with keepOld, one more.
func (r *Registry) SetToken(ctx context.Context, app, token string, keepOld bool) error {
	if err := CheckToken(token); err != nil {
		return err
	}
	return r.edit(ctx, Tokens, app, func(value string) (string, error) {
		tokens := &TokenSet{}
		if keepOld {
			tokens, _ = ParseTokenSet(value) // if damaged, it has no token to keep
		}
		if hash := HashToken(token); !tokens.Admits(hash) {
			tokens.Hashes = append(tokens.Hashes, hash)
		}
		stored, err := json.Marshal(tokens)
		return string(stored), err
	})
}

// DeleteToken opens the app to everyone, and says whether it had a token.
func (r *Registry) DeleteToken(ctx context.Context, app string) (bool, error) {
	return r.delete(ctx, Tokens.Key(app, ""))
}
