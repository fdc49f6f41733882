// Package serve is what the worker and the console share as servers: who may
// connect, which address to advertise, and a careful HTTP server.
package serve

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"golang.org/x/net/netutil"
)

const maxHTTPConnections = 512

// PrivateRanges returns the loopback and private networks, which may connect by default.
func PrivateRanges() (ranges []netip.Prefix) {
	for _, cidr := range []string{"127.0.0.0/8", "::1/128", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"} {
		ranges = append(ranges, netip.MustParsePrefix(cidr))
	}
	return ranges
}

// IsLoopback says whether a HOST or HOST:PORT can only mean this machine.
func IsLoopback(address string) bool {
	host := (&url.URL{Host: address}).Hostname()
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

// A Listener accepts only connections from allowed networks.
type Listener struct {
	net.Listener
	allow   []netip.Prefix
	refused func(peer net.Addr)
}

// Listen binds address, which came from the named flag. A nil allow means PrivateRanges.
func Listen(flag, address string, allow []netip.Prefix, refused func(peer net.Addr)) (*Listener, error) {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; give a free HOST:PORT with %s", err, flag)
	}
	if allow == nil {
		allow = PrivateRanges()
	}
	return &Listener{l, allow, refused}, nil
}

// Accept returns the next allowed connection.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		peer := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
		if slices.ContainsFunc(l.allow, func(p netip.Prefix) bool { return p.Contains(peer) }) {
			return conn, nil
		}
		l.refused(conn.RemoteAddr())
		_ = conn.Close()
	}
}

// Each hands over connections until the listener is closed. It outlasts
// errors such as running out of descriptors, and tells failed of them.
func (l *Listener) Each(handle func(net.Conn), failed func(error)) {
	for {
		switch conn, err := l.Accept(); {
		case err == nil:
			handle(conn)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			failed(err)
			time.Sleep(50 * time.Millisecond)
		}
	}
}

// HTTP serves on l, with TLS if secure is set, until ctx ends, with limits on what a peer can hold on to.
func HTTP(ctx context.Context, l net.Listener, secure *tls.Config, handler http.Handler, log *slog.Logger) {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      2 * time.Minute,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	if l = netutil.LimitListener(l, maxHTTPConnections); secure != nil {
		l = tls.NewListener(l, secure)
	}
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the HTTP server has stopped", "error", err)
		}
	}()
	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close()
	}
	<-stopped
}
