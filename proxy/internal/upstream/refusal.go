package upstream

import (
	"errors"
	"fmt"
	"strings"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A Refusal is an error that the server has sent.
type Refusal struct{ Command, Reply string }

func (r Refusal) Error() string {
	advice := ""
	if strings.HasPrefix(r.Reply, "NOAUTH") {
		advice = "; give the proxy a password of its own, in the URL or in a file"
	}
	return fmt.Sprintf("the server answers %s with %.200q%s", r.Command, r.Reply, advice)
}

// IsLasting says whether a reply refuses the command itself, as unknown or forbidden.
// Other errors come from the server's state, and are transient.
func IsLasting(reply resp.Value) bool {
	code := reply.ErrorCode()
	return (code == "ERR" || code == "NOPERM") && !IsTurnedAway(reply.Text)
}

// mayDoWithout says whether greet may skip the command that failed with err. Hosted servers refuse
// commands with error texts of their own, so any refusal counts except the known transient errors.
func mayDoWithout(err error) bool {
	var refusal Refusal
	if !errors.As(err, &refusal) {
		return false
	}
	code, _, _ := strings.Cut(refusal.Reply, " ")
	return code != "BUSY" && code != "LOADING" && code != "MASTERDOWN" && !IsTurnedAway(refusal.Reply)
}

// IsTurnedAway says whether an error's text is not a reply to a command, but what
// a server sends before it closes a connection that it rejects.
func IsTurnedAway(text string) bool {
	return strings.HasPrefix(text, "ERR max number of clients") || strings.HasPrefix(text, "DENIED ")
}
