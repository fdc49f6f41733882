package gate

import (
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienthttp"
)

// Each kind of web server has its own path, so the gate reads only the header that this kind
// overwrites. The headers of the other kinds come through as the client wrote them.
const (
	nginxPath       = "/nginx"
	forwardAuthPath = "/forward-auth"
	envoyPrefix     = "/envoy"
)

// A checker answers checks. It uses no ServeMux, which would redirect the odd paths that Envoy passes on.
type checker struct {
	keys   []Key
	limits http.Handler // answers the original request with 200 or 429
	log    *slog.Logger
}

func newChecker(hotkeys *client.Client, config Config, log *slog.Logger) *checker {
	keys := config.Keys
	if len(keys) == 0 {
		keys = []Key{byAddress}
	}
	var limits http.Handler = http.HandlerFunc(func(out http.ResponseWriter, _ *http.Request) {
		out.WriteHeader(http.StatusOK) // Envoy takes no other status for consent.
	})
	for _, key := range slices.Backward(keys) {
		limits = clienthttp.Limit(hotkeys, key.keyFunc(config.TrustedProxies))(limits)
	}
	return &checker{keys: keys, limits: limits, log: log}
}

func (c *checker) ServeHTTP(out http.ResponseWriter, in *http.Request) {
	if in.ContentLength != 0 {
		// net/http would wait for the body before it answers, and a late answer admits the request.
		out.Header().Set("Connection", "close")
	}

	var path string
	switch {
	case in.URL.Path == nginxPath:
		path = c.pathIn(in, "X-Original-Uri")
		out = nginxWriter{out}
	case in.URL.Path == forwardAuthPath:
		path = c.pathIn(in, "X-Forwarded-Uri")
	case strings.HasPrefix(in.URL.Path, envoyPrefix):
		path = strings.TrimPrefix(in.URL.Path, envoyPrefix)
	default:
		http.Error(out, "send checks to /nginx, /forward-auth or /envoy/PATH; health and metrics are at --http", http.StatusNotFound)
		return
	}

	original := &http.Request{URL: &url.URL{Path: path}, Header: in.Header.Clone()}
	original.RemoteAddr = takePeer(original.Header)
	if original.RemoteAddr == "" && slices.Contains(c.keys, byAddress) {
		c.log.Warn("a check has no client address, so it is not limited by one; have the web server set X-Forwarded-For")
	}
	c.limits.ServeHTTP(out, original)
}

// pathIn returns the decoded path of the URI in a header. It does not use url.Parse, for which "//a/b" has a host.
func (c *checker) pathIn(in *http.Request, header string) string {
	lines := in.Header[header]
	if len(lines) == 0 {
		if slices.Contains(c.keys, byRoute) {
			c.log.Warn("a check has no URI, so it counts towards route:/; have the web server set the header", "header", header)
		}
		return "/"
	}

	path := lines[len(lines)-1]
	if end := strings.IndexAny(path, "?#"); end >= 0 {
		path = path[:end]
	}
	if decoded, err := url.PathUnescape(path); err == nil {
		return decoded
	}
	return path
}

// takePeer removes and returns the last entry of X-Forwarded-For, which is the web server's own peer.
func takePeer(header http.Header) string {
	entries := strings.Join(header["X-Forwarded-For"], ",")
	comma := strings.LastIndexByte(entries, ',')
	header.Set("X-Forwarded-For", entries[:max(comma, 0)])
	return strings.TrimSpace(entries[comma+1:])
}

// An nginxWriter refuses with 403, as auth_request turns 429 into 500.
type nginxWriter struct{ http.ResponseWriter }

func (w nginxWriter) WriteHeader(status int) {
	if status == http.StatusTooManyRequests {
		status = http.StatusForbidden
	}
	w.ResponseWriter.WriteHeader(status)
}

// Write drops the body, which nginx does not read, and for which it would close its connection to the gate.
func (nginxWriter) Write(body []byte) (int, error) { return len(body), nil }
