package etcdcluster

import (
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"testing"
)

// A network is the proxies through which members reach each other, one in front of each.
//
// They speak HTTP, since on loopback only a header tells which member sent a
// request. A renewal that a member passes on to its leader lacks that header, so
// it gets through for the second or two until a cut-off member misses its leader.
type network struct {
	mu sync.Mutex
	// links holds a context for each member, by its peer URL, that ends when the member is cut off.
	links map[string]link
}

type link struct {
	up  context.Context
	cut context.CancelFunc
}

func newNetwork() *network { return &network{links: map[string]link{}} }

// addProxy starts a proxy for the member that listens on address, and returns the URL that its peers must use.
func (n *network) addProxy(t *testing.T, address string) (peerURL string) {
	transport := new(http.Transport)
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
	forward.Transport = transport
	forward.FlushInterval = -1 // Raft's streams are responses that never end.
	forward.ErrorLog = log.New(io.Discard, "", 0)
	forward.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }

	server := httptest.NewUnstartedServer(nil)
	peerURL = "http://" + server.Listener.Addr().String()
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n.carry(forward, w, r, r.Header.Get("X-PeerURLs"), peerURL)
	})
	n.heal(peerURL)
	server.Start()

	t.Cleanup(func() {
		n.cut(peerURL)
		server.CloseClientConnections()
		server.Close()
		transport.CloseIdleConnections()
	})
	return peerURL
}

// carry forwards a request for as long as none of its ends is cut off.
func (n *network) carry(forward http.Handler, w http.ResponseWriter, r *http.Request, ends ...string) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	for _, end := range ends {
		l, known := n.link(end)
		if !known {
			continue
		}
		if l.up.Err() != nil {
			panic(http.ErrAbortHandler) // This drops the connection without an answer.
		}
		stop := context.AfterFunc(l.up, cancel)
		defer stop()
	}
	forward.ServeHTTP(w, r.WithContext(ctx))
}

func (n *network) link(peerURL string) (l link, known bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l, known = n.links[peerURL]
	return l, known
}

func (n *network) cut(peerURL string) {
	l, _ := n.link(peerURL)
	l.cut()
}

func (n *network) heal(peerURL string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if l, known := n.links[peerURL]; known && l.up.Err() == nil {
		return
	}
	up, cut := context.WithCancel(context.Background())
	n.links[peerURL] = link{up: up, cut: cut}
}
