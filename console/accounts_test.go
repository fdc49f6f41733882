package console

import (
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/testkit"
)

func TestAPasswordChangeAndAnAdminsEditBothHold(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{})
	root := s.setUp()
	s.api(root, "PUT /accounts/ed", `{"password":"`+password+`","admin":true}`, http.StatusOK)
	ed := s.logIn("ed")

	// The admin takes rights away for as long as the change takes. Each edit is read back before the next.
	const newPassword = "another long password"
	changed := make(chan struct{})
	var changing sync.WaitGroup
	changing.Go(func() {
		defer close(changed)
		body := fmt.Sprintf(`{"old":%q,"new":%q}`, password, newPassword)
		if status, reply := s.send(ed, http.MethodPost, "/api/v1/me/password", body); status != http.StatusOK {
			t.Errorf("the change answered %d: %s", status, reply)
		}
	})
	defer changing.Wait()

	for i, done := 0, false; !done; i++ {
		app := fmt.Sprint("app", i)
		testkit.Must(t, s.saveAccount(s.requestOf("admin"), "ed", accountChange{Views: []string{app}}))
		select {
		case <-changed:
			done = true
		default:
		}

		account, err := s.store.Account(t.Context(), "ed")
		testkit.Must(t, err)
		if account.Admin || len(account.Views) != 1 || account.Views[0] != app {
			t.Fatalf("after an edit to view %s, the account is %+v", app, account)
		}
	}
	s.api("", "POST /login", fmt.Sprintf(`{"name":"ed","password":%q}`, newPassword), http.StatusOK)
}

func TestAPasswordChangeUndoesNeitherAResetNorADeletion(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{})
	root := s.setUp()
	s.api(root, "PUT /accounts/ed", `{"password":"`+password+`"}`, http.StatusOK)
	checked, err := s.store.Account(t.Context(), "ed")
	testkit.Must(t, err)

	s.api(root, "PUT /accounts/ed", `{"password":"reset by the admin"}`, http.StatusOK)
	err = s.store.ReplacePassword(t.Context(), "ed", checked.PasswordHash, "new")
	if !errors.Is(err, store.ErrPasswordChanged) {
		t.Errorf("after a reset: %v", err)
	}

	s.api(root, "DELETE /accounts/ed", "", http.StatusOK)
	err = s.store.ReplacePassword(t.Context(), "ed", checked.PasswordHash, "new")
	if !errors.Is(err, store.ErrPasswordChanged) {
		t.Errorf("after a deletion: %v", err)
	}
	s.api(root, "PUT /accounts/ed", `{"views":["shop"]}`, http.StatusBadRequest)
}

// requestOf returns a request of this account, for calling a method without the delay of HTTP.
func (s *site) requestOf(account string) *request {
	in, err := http.NewRequestWithContext(s.t.Context(), http.MethodPost, s.URL(), nil)
	testkit.Must(s.t, err)
	return &request{Request: in, account: store.Account{Name: account}}
}
