package registry

import (
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// refusedLogins asks for a login ten times a second for half a minute, and returns
// the seconds at which l made one. password is told how much time has passed.
func refusedLogins(t *testing.T, password func(time.Duration) string) (seconds []float64) {
	began := time.Now()
	l := newLogin("worker", func() string { return password(time.Since(began)) }, slog.New(slog.DiscardHandler))
	for ; time.Since(began) < 30*time.Second; time.Sleep(100 * time.Millisecond) {
		err := l.inTurn(t.Context(), func() error {
			seconds = append(seconds, time.Since(began).Seconds())
			return rpctypes.ErrAuthFailed
		})
		if !errors.Is(err, rpctypes.ErrAuthFailed) {
			t.Fatalf("after %v, got %v in place of the refusal", time.Since(began), err)
		}
	}
	return seconds
}

func TestThePauseAfterARefusedLoginDoubles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := refusedLogins(t, func(time.Duration) string { return "wrong" })
		if want := []float64{0, 1, 3, 7, 15, 23}; !slices.Equal(got, want) {
			t.Errorf("logged in after %v s, want %v", got, want)
		}
	})
}

func TestANewPasswordIsTriedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := refusedLogins(t, func(passed time.Duration) string {
			if passed < 9*time.Second {
				return "wrong"
			}
			return "also wrong"
		})
		if want := []float64{0, 1, 3, 7, 9, 17, 25}; !slices.Equal(got, want) {
			t.Errorf("logged in after %v s, want %v", got, want)
		}
	})
}
