package upstream

import "github.com/hotkey/hotkey/proxy/internal/resp"

// This file has the commands that the proxy sends to a server while the proxy shuts down.

// Ping sends a PING, and returns a function that says whether the server has answered. Without
// a link, the server counts as answering unless the last link or attempt to connect timed out.
func (k *LinkKeeper) Ping() (answered func() bool) {
	link := k.Link()
	var reply <-chan resp.Value
	if link != nil {
		reply = link.request("PING")
	}
	return func() bool {
		if link == nil || link != k.Link() {
			return !k.TimedOut()
		}
		return len(reply) > 0 && link.alive.Err() == nil
	}
}

// Unblock asks the server to end a client's blocking command with an error, if it is still blocked.
// It waits for the answer, and says whether the server took the request.
func (l *Link) Unblock(clientID string) bool {
	reply := <-l.request("CLIENT", "UNBLOCK", clientID, "ERROR")
	return reply.Type == resp.Integer
}

// request returns a channel for a command's reply, which is the zero Value if the link fails.
func (l *Link) request(args ...string) <-chan resp.Value {
	replies := make(chan resp.Value, 1)
	answer := func(reply resp.Value) error {
		replies <- reply
		return nil
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		replies <- resp.Value{}
	} else {
		l.ask(answer, args...)
	}
	return replies
}
