// Package serve is what the worker, the console and the proxy share as servers: who may
// connect, which address to advertise, and a careful HTTP server.
package serve

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"time"
)

// acceptRetryDelay keeps a failing Accept from spinning.
const acceptRetryDelay = 50 * time.Millisecond

// PrivateRanges returns the loopback and private networks, which may connect by default.
func PrivateRanges() []netip.Prefix {
	return []netip.Prefix{
		netip.MustParsePrefix("127.0.0.0/8"),
		netip.MustParsePrefix("::1/128"),
		netip.MustParsePrefix("10.0.0.0/8"),
		netip.MustParsePrefix("172.16.0.0/12"),
		netip.MustParsePrefix("192.168.0.0/16"),
		netip.MustParsePrefix("fc00::/7"),
	}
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
	return &Listener{Listener: l, allow: allow, refused: refused}, nil
}

// Accept returns the next allowed connection.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.allows(conn.RemoteAddr().(*net.TCPAddr)) {
			return conn, nil
		}
		l.refused(conn.RemoteAddr())
		_ = conn.Close()
	}
}

func (l *Listener) allows(peer *net.TCPAddr) bool {
	// A prefix matches neither an IPv4 address in IPv6 form nor an address with a zone.
	ip := peer.AddrPort().Addr().Unmap().WithZone("")
	return slices.ContainsFunc(l.allow, func(network netip.Prefix) bool { return network.Contains(ip) })
}

// Each passes connections to handle until the listener is closed. Other errors,
// such as running out of descriptors, go to failed and do not end it.
func Each(l net.Listener, handle func(net.Conn), failed func(error)) {
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			handle(conn)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			failed(err)
			time.Sleep(acceptRetryDelay)
		}
	}
}
