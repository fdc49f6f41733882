// Package redistest is a scripted stand-in for Redis, for tests of the proxy's logic inside [synctest.Test].
//
// It knows GET, SET and tracking, and enough to greet the proxy. A test gives it any other reply, and
// decides when replies arrive. Messages are written with a bar for each line break, as in "$3|old".
package redistest

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienttest"
	"github.com/hotkey/hotkey/proxy/internal/resp"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// NoReply is the scripted reply of a command that blocks, or that the test answers with [Peer.Send].
const NoReply = ""

// A Server is one Redis process. Every key has the value "old" until it is set.
type Server struct {
	t *testing.T

	mu       sync.Mutex
	script   map[string]string
	values   map[string]string
	watchers map[string]*Peer // the link that is to be told of a key's next change
}

// NewServer returns a server that lasts until the test ends.
func NewServer(t *testing.T) *Server {
	return &Server{t: t, values: map[string]string{}, watchers: map[string]*Peer{}, script: map[string]string{
		"COMMAND":   commandList(),
		"INFO":      bulk("# Server|run_id:" + rand.Text() + "|"),
		"CLIENT ID": ":7",
		"PTTL":      ":-1",
		"TOUCH":     ":1",
	}}
}

func bulk(lines string) string {
	return fmt.Sprintf("$%d|%s", len(Encode(lines))-len("\r\n"), lines)
}

// commandList has the form of Redis 6: name, arity, flags, first key, last key and step.
func commandList() string {
	var entries []string
	add := func(names, flag string, firstKey, lastKey int) {
		for name := range strings.FieldsSeq(names) {
			entries = append(entries, fmt.Sprintf("*6|+%s|:-1|*1|+%s|:%d|:%d|:1", name, flag, firstKey, lastKey))
		}
	}
	add("get lrange", "readonly", 1, 1)
	add("mget", "readonly", 1, -1)
	add("set setnx getset incr lpop blpop ltrim", "write", 1, 1)
	add("watch", "fast", 1, -1)
	add("ping eval client multi exec select asking subscribe", "fast", 0, 0)
	return fmt.Sprintf("*%d|%s", len(entries), strings.Join(entries, "|"))
}

// Script sets the reply to the commands that begin with some words. The longest match counts.
// A command without a script gets +OK.
func (s *Server) Script(words, reply string) {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.script[words] = reply
}

// Set is a write that does not pass the proxy.
func (s *Server) Set(key, value string) {
	s.answer(nil, []string{"SET", key, value})
	synctest.Wait()
}

// Connect returns both ends of a new connection. The server's end records each command.
func (s *Server) Connect() (*Peer, net.Conn) {
	p, conn := NewPeer(s.t)
	go s.serve(p)
	return p, conn
}

func (s *Server) serve(p *Peer) {
	defer p.end()
	var scanner resp.CommandScanner
	inMulti := false
	for in := bufio.NewReader(p.conn); ; {
		line, err := in.ReadBytes('\n')
		if err != nil {
			return
		}
		if _, err := scanner.Scan(line); err != nil {
			return
		}
		if scanner.Inside() {
			continue
		}

		command := string(bytes.Join(scanner.Command().Args, []byte(" ")))
		p.record(command)
		if inMulti && command != "EXEC" {
			p.enqueue(Encode("+QUEUED"))
			continue
		}
		inMulti = command == "MULTI"
		if reply := s.answer(p, strings.Fields(command)); reply != NoReply {
			p.enqueue(Encode(reply))
		}
	}
}

func (s *Server) answer(p *Peer, args []string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch args[0] {
	case "PTTL":
		s.watchers[args[1]] = p
	case "SET":
		s.values[args[1]] = args[2]
		if link := s.watchers[args[1]]; link != nil {
			link.enqueue(Encode(">2|+invalidate|*1|" + bulk(args[1])))
			delete(s.watchers, args[1])
		}
	}

	for n := len(args); n > 0; n-- {
		if reply, found := s.script[strings.Join(args[:n], " ")]; found {
			return reply
		}
	}
	if args[0] == "GET" {
		return bulk(cmp.Or(s.values[args[1]], "old"))
	}
	return "+OK"
}

// Follow runs a keeper until the test ends. It returns the server's end of the first link, past the greeting.
func (s *Server) Follow(written func(key string)) (*upstream.LinkKeeper, *Peer) {
	first := make(chan *Peer, 1)
	dial := func(context.Context) (net.Conn, error) {
		p, conn := s.Connect()
		select {
		case first <- p:
		default:
		}
		return conn, nil
	}
	events := upstream.Events{Written: written, Clustered: func() {}}
	keeper := upstream.NewLinkKeeper(upstream.Server{DialFunc: dial}, events, slog.New(slog.DiscardHandler))
	go keeper.Run(s.t.Context())

	link := <-first
	link.Received()
	return keeper, link
}

// Hotkeys returns a client without a network, for which "hot", "hot2" and "relaxed" are hot. Only the last is relaxed.
func Hotkeys(t *testing.T) *clienttest.Client {
	t.Helper()
	const rules = `
- {key: hot, interval: 1s, threshold: 1, duration: 1h}
- {key: hot2, interval: 1s, threshold: 1, duration: 1h}
- {key: relaxed, interval: 1s, threshold: 1, duration: 1h, relaxed: true}`
	hotkeys := clienttest.New(t, rules, client.Config{})
	for _, key := range []string{"hot", "hot2", "relaxed"} {
		hotkeys.Heat(key)
	}
	return hotkeys
}

// Sleep advances the test's clock, and lets all that was due happen.
func Sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// Run runs a subtest on a clock of its own.
func Run(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// Expect ends the test unless got equals want.
func Expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %#v, want %#v", what, got, want)
	}
}

// IsClosed says whether done is closed, once all other goroutines are blocked.
func IsClosed(done <-chan struct{}) bool {
	synctest.Wait()
	select {
	case <-done:
		return true
	default:
		return false
	}
}
