package session

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/proxy/internal/buffers"
	"github.com/hotkey/hotkey/proxy/internal/cache"
	rt "github.com/hotkey/hotkey/proxy/internal/redistest"
	"github.com/hotkey/hotkey/proxy/internal/socket"
)

// A proxy is what sessions share.
type proxy struct {
	Config
	t       *testing.T
	hotkeys *client.Client
	server  *rt.Server
	link    *rt.Peer // the server's end
}

// A conn is a session, and the far ends of its connections.
type conn struct {
	*Session
	t           *testing.T
	app, server *rt.Peer
	stop        context.CancelFunc
	done        chan struct{}
}

// start returns a proxy that has cached "hot" and "relaxed", and the session that did so.
// Every test that uses it also checks that the pool gets all its memory back.
func start(t *testing.T) (*proxy, *conn) {
	hotkeys := rt.Hotkeys(t).Client
	replies, err := cache.New(hotkeys, 8<<20, time.Minute)
	rt.Expect(t, "error", err, nil)
	t.Cleanup(replies.Close)

	p := &proxy{t: t, hotkeys: hotkeys, server: rt.NewServer(t)}
	p.Config = Config{Cache: replies, Buffers: new(buffers.Pool), Counts: new(Counts), Traffic: (*instance.Instance)(hotkeys), Node: "redis-1"}
	p.Keeper, p.link = p.server.Follow(replies.Drop)
	t.Cleanup(func() { p.expectNothingLent("after all sessions have ended") })

	c := p.connect()
	c.exchange("GET hot", "INFO server|GET hot", "$3|old")
	c.relay("GET relaxed", "$3|old")
	// A key whose watch has served nobody is cached again less eagerly.
	c.exchange("GET hot|GET relaxed", "", "$3|old|$3|old")
	p.link.Received()
	return p, c
}

func (p *proxy) connect() *conn {
	c := p.connectWithoutReading()
	c.app.Listen()
	return c
}

func (p *proxy) connectWithoutReading() *conn {
	app, fromApp := rt.NewPeer(p.t)
	server, toServer := p.server.Connect()
	ctx, stop := context.WithCancel(p.t.Context())
	c := &conn{t: p.t, app: app, server: server, stop: stop, done: make(chan struct{})}
	c.Session = New(p.Config, socket.New(fromApp, p.Buffers), toServer)
	go func() {
		defer close(c.done)
		c.Run(ctx)
	}()
	p.t.Cleanup(func() { <-c.done })
	return c
}

func (p *proxy) expectNothingLent(when string) {
	p.t.Helper()
	synctest.Wait()
	rt.Expect(p.t, "bytes lent "+when, p.Buffers.Lent(), 0)
}

// occupy stands for other sessions that hold much memory.
func (p *proxy) occupy(bytes int) {
	p.Buffers.Charge(bytes)
	p.t.Cleanup(func() { p.Buffers.Charge(-bytes) })
}

// exchange sends commands in one piece, and checks what Redis and the client then receive.
func (c *conn) exchange(commands, relayed, replies string) {
	c.t.Helper()
	c.app.Send(commands)
	rt.Expect(c.t, "Redis's commands for "+commands, c.server.Received(), relayed)
	rt.Expect(c.t, "the replies to "+commands, c.app.Received(), replies)
}

// relay is exchange for commands that Redis must receive as they are.
func (c *conn) relay(commands, replies string) {
	c.t.Helper()
	c.exchange(commands, commands, replies)
}
