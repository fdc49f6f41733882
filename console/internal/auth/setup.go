package auth

import (
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"sync"
)

// ErrWrongSetupCode refuses a setup link.
var ErrWrongSetupCode = errors.New("this setup link is wrong or used up; " +
	"the console prints a new one when it starts without accounts, or with --reset-admin")

// A Setup holds the one-time code that lets its bearer create the admin. Its zero value accepts no code.
type Setup struct {
	mu   sync.Mutex
	code string
}

// Offer makes a new code.
func (s *Setup) Offer() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.code = rand.Text()
}

// Code returns the code, or "" if there is none.
func (s *Setup) Code() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.code
}

// Redeem runs create if code is right, and uses the code up if that succeeds.
// It holds the lock meanwhile, so that two requests cannot both use the code.
func (s *Setup) Redeem(code string, create func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	matches := subtle.ConstantTimeCompare([]byte(code), []byte(s.code)) == 1
	if s.code == "" || !matches {
		return ErrWrongSetupCode
	}

	if err := create(); err != nil {
		return err
	}
	s.code = ""
	return nil
}
