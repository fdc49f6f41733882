// Package auth checks what people type to get into the console: names,
// passwords and the code of the setup link. It also limits how fast a password
// can be guessed. It knows nothing of HTTP, and package store keeps the accounts.
//
// A GuessLimiter and a Setup each have one lock, and neither takes the other's.
package auth

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"golang.org/x/crypto/bcrypt"
)

const (
	maxNameLength     = 64
	minPasswordLength = 10
	maxPasswordLength = 72 // bcrypt's limit
)

// ErrPasswordLength refuses a new password.
var ErrPasswordLength = errors.New("a password must have 10 to 72 bytes")

// CheckName says what is wrong with the name of an account or a token. kind says which of the two it is.
func CheckName(kind, name string) error {
	// Names appear in paths, where "." and ".." mean something else.
	emptyOrDots := strings.Trim(name, ".") == ""
	if emptyOrDots || len(name) > maxNameLength || strings.ContainsFunc(name, forbiddenInName) {
		return fmt.Errorf("name the %s with 1 to %d letters, digits and . - _ @", kind, maxNameLength)
	}
	return nil
}

func forbiddenInName(r rune) bool {
	allowed := unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(".-_@", r)
	return !allowed
}

// HashPassword returns what to store for a new password.
func HashPassword(password string) (string, error) {
	if len(password) < minPasswordLength || len(password) > maxPasswordLength {
		return "", ErrPasswordLength
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	return string(hash), err
}

// PasswordMatches says whether hash was made from password.
func PasswordMatches(hash, password string) bool {
	return bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) == nil
}

// ImitatePasswordCheck takes as long as PasswordMatches. Call it for an unknown
// account, so that the delay of an answer does not tell which names exist.
func ImitatePasswordCheck() {
	_, _ = HashPassword("as long as a comparison takes")
}
