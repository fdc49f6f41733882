package serve

import (
	"container/list"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
)

// A crowd limits an HTTP server's connections, and makes nobody wait for a place.
//
// Only three quarters of the connections may be in a request. Further requests are
// answered with 503, except health checks. So some connections are always between
// requests, and a new one takes the place of the one that has been so for longest.
type crowd struct {
	maxConnections int
	maxRequests    int
	log            *slog.Logger

	mu       sync.Mutex
	visitors map[net.Conn]*visitor
	idle     list.List // of *visitor, the longest idle first
	requests int       // under way, without health checks
}

// A visitor is one connection. Its crowd's lock guards it.
type visitor struct {
	conn     net.Conn
	requests int           // under way; HTTP/2 can have several
	place    *list.Element // in crowd.idle, or nil
}

type visitorKey struct{}

func newCrowd(maxConnections int, log *slog.Logger) *crowd {
	return &crowd{
		maxConnections: maxConnections,
		maxRequests:    maxConnections * 3 / 4,
		log:            log,
		visitors:       map[net.Conn]*visitor{},
	}
}

// admit is an http.Server's ConnContext. The server accepts no further connection until it returns.
func (c *crowd) admit(ctx context.Context, conn net.Conn) context.Context {
	v := &visitor{conn: conn}
	if evicted := c.add(v); evicted != nil {
		c.log.Warn("closed the longest idle HTTP connection, as there are too many", "limit", c.maxConnections)
		closeAtOnce(evicted.conn)
	}
	return context.WithValue(ctx, visitorKey{}, v)
}

// add returns the visitor that must make room, or nil.
func (c *crowd) add(v *visitor) (evicted *visitor) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.visitors[v.conn] = v
	v.place = c.idle.PushBack(v)
	if len(c.visitors) <= c.maxConnections {
		return nil
	}
	evicted = c.idle.Front().Value.(*visitor)
	c.remove(evicted)
	return evicted
}

// closeIdle closes the connections that are between requests.
func (c *crowd) closeIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for place := c.idle.Front(); place != nil; place = place.Next() {
		closeAtOnce(place.Value.(*visitor).conn)
	}
}

// closeAtOnce leaves out the farewell of TLS, which can wait for the peer.
func closeAtOnce(conn net.Conn) {
	if secure, isTLS := conn.(*tls.Conn); isTLS {
		conn = secure.NetConn()
	}
	_ = conn.Close()
}

// noteState is an http.Server's ConnState.
func (c *crowd) noteState(conn net.Conn, state http.ConnState) {
	if state != http.StateClosed && state != http.StateHijacked {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if v := c.visitors[conn]; v != nil {
		c.remove(v)
	}
}

// remove forgets v. The caller holds c.mu.
func (c *crowd) remove(v *visitor) {
	delete(c.visitors, v.conn)
	c.leaveIdle(v)
}

// leaveIdle takes v off the idle list, if it is there. The caller holds c.mu.
func (c *crowd) leaveIdle(v *visitor) {
	if v.place != nil {
		c.idle.Remove(v.place)
		v.place = nil
	}
}

// limit refuses the requests that are too many.
func (c *crowd) limit(next http.Handler) http.Handler {
	return http.HandlerFunc(func(out http.ResponseWriter, in *http.Request) {
		v := in.Context().Value(visitorKey{}).(*visitor)
		if isHealthCheck(in) {
			c.refresh(v)
			next.ServeHTTP(out, in)
			return
		}

		if !c.begin(v) {
			c.log.Warn("refused an HTTP request, as too many are under way", "limit", c.maxRequests)
			out.Header().Set("Connection", "close")
			out.Header().Set("Retry-After", "1")
			http.Error(out, "too many requests are under way; try again", http.StatusServiceUnavailable)
			return
		}
		defer c.end(v)
		next.ServeHTTP(out, in)
	})
}

func isHealthCheck(r *http.Request) bool {
	return r.URL.Path == "/healthz" || r.URL.Path == "/readyz"
}

// refresh makes v the last to be evicted. A health check needs no more, as it is answered at once.
func (c *crowd) refresh(v *visitor) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if v.place != nil {
		c.idle.MoveToBack(v.place)
	}
}

// begin says whether v may start a request.
func (c *crowd) begin(v *visitor) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.requests >= c.maxRequests {
		return false
	}
	c.requests++
	v.requests++
	c.leaveIdle(v)
	return true
}

func (c *crowd) end(v *visitor) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests--
	v.requests--
	if v.requests == 0 && c.visitors[v.conn] == v {
		v.place = c.idle.PushBack(v)
	}
}
