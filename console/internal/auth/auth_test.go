package auth

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestNames(t *testing.T) {
	for _, name := range []string{"a", "ann.lee-2_x@shop", "张三", strings.Repeat("a", maxNameLength)} {
		if err := CheckName("account", name); err != nil {
			t.Errorf("%q is refused: %v", name, err)
		}
	}
	for _, name := range []string{"", "..", "a/b", "a b", strings.Repeat("a", maxNameLength+1)} {
		if CheckName("account", name) == nil {
			t.Errorf("%q is accepted", name)
		}
	}
}

func TestPasswords(t *testing.T) {
	for _, length := range []int{minPasswordLength - 1, maxPasswordLength + 1} {
		if _, err := HashPassword(strings.Repeat("a", length)); !errors.Is(err, ErrPasswordLength) {
			t.Errorf("a password of %d bytes: %v", length, err)
		}
	}

	hash, err := HashPassword("0123456789")
	if err != nil {
		t.Fatal(err)
	}
	if !PasswordMatches(hash, "0123456789") {
		t.Error("the right password is refused")
	}
	if PasswordMatches(hash, "012345678") {
		t.Error("a wrong password is accepted")
	}
}

func TestTheSetupCodeWorksOnce(t *testing.T) {
	var setup Setup
	refuses := func(code string) {
		t.Helper()
		err := setup.Redeem(code, func() error { return errors.New("create was called") })
		if !errors.Is(err, ErrWrongSetupCode) {
			t.Errorf("code %q: %v", code, err)
		}
	}
	refuses("")

	setup.Offer()
	code := setup.Code()
	refuses("guess")

	failure := errors.New("the disk is full")
	if err := setup.Redeem(code, func() error { return failure }); !errors.Is(err, failure) {
		t.Errorf("a failed setup returned %v", err)
	}
	if err := setup.Redeem(code, func() error { return nil }); err != nil {
		t.Errorf("a failed setup used the code up: %v", err)
	}

	refuses(code)
	refuses("")
}

func TestGuessesAreLimited(t *testing.T) {
	const tries = 100
	steps := []struct {
		name          string
		after         time.Duration
		manyAddresses bool
		right         bool
		want          int
	}{
		{name: "right passwords", right: true, want: tries},
		{name: "wrong ones from one address", want: addressBurst},
		{name: "wrong ones from many addresses", manyAddresses: true, want: accountBurst - addressBurst},
		{name: "wrong ones after a wait", after: addressInterval, want: 1},
	}

	limiter := NewGuessLimiter()
	now := time.Now()
	for _, step := range steps {
		now = now.Add(step.after)
		allowed := 0
		for i := range tries {
			address := "10.0.0.0"
			if step.manyAddresses {
				address = fmt.Sprint("10.0.0.", i+1)
			}

			refund, err := limiter.Guess(address, "admin", now)
			if errors.Is(err, ErrTooManyGuesses) {
				continue
			}
			if err != nil {
				t.Fatal(err)
			}
			allowed++
			if step.right {
				refund()
			}
		}
		if allowed != step.want {
			t.Errorf("%s: %d were allowed, want %d", step.name, allowed, step.want)
		}
	}
}

func TestTheLimiterIsBoundedAndRecovers(t *testing.T) {
	limiter := NewGuessLimiter()
	now := time.Now()
	for i := range maxBuckets / 2 {
		if _, err := limiter.Guess(fmt.Sprint(i), fmt.Sprint(i), now); err != nil {
			t.Fatalf("guess %d: %v", i, err)
		}
	}

	if _, err := limiter.Guess("new", "new", now); !errors.Is(err, ErrTooManyGuesses) {
		t.Errorf("with no room left: %v", err)
	}
	if _, err := limiter.Guess("new", "new", now.Add(time.Minute)); err != nil {
		t.Errorf("a minute later: %v", err)
	}
}
