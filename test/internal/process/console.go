package process

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// AdminPassword is the password that SetUpConsole gives the account "admin".
const AdminPassword = "correct horse battery"

// SetUpConsole follows the link in a new console's output, and returns the admin's login token.
func SetUpConsole(t testing.TB, url, output string) string {
	t.Helper()
	link := regexp.MustCompile(`setup\?code=(\w+)`).FindStringSubmatch(output)
	if link == nil {
		t.Fatalf("the console printed no setup link:\n%s", output)
	}

	body := fmt.Sprintf(`{"name":"admin","password":%q,"code":%q}`, AdminPassword, link[1])
	status, reply := testkit.Request(t, http.MethodPost, url+"/api/v1/setup", body)
	if status != http.StatusOK {
		t.Fatalf("the setup answered %d: %s", status, reply)
	}

	var login struct{ Token string }
	testkit.Must(t, json.Unmarshal([]byte(reply), &login))
	return login.Token
}
