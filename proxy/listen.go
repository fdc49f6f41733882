package proxy

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/hotkey/hotkey/internal/serve"
)

func (p *Proxy) bind() error {
	var err error
	p.listener, err = p.listenForClients()
	if err != nil {
		return err
	}
	if p.sentinels == nil && leadsTo(p.redis.Address, p.listener.Addr()) {
		return errors.New("--redis is the proxy's own address; give the address of Redis itself, or another --listen")
	}

	if p.config.HTTP != "" {
		l, err := serve.Listen("--http", p.config.HTTP, p.config.Allow, p.refuseStranger)
		if err != nil {
			return err
		}
		p.http = l
	}
	return nil
}

func leadsTo(address string, own net.Addr) bool {
	tcp, isTCP := own.(*net.TCPAddr)
	if isTCP && tcp.IP.IsUnspecified() {
		return serve.IsLoopback(address) && strings.HasSuffix(address, fmt.Sprint(":", tcp.Port))
	}
	return strings.Replace(address, "localhost:", "127.0.0.1:", 1) == own.String()
}

func (p *Proxy) listenForClients() (net.Listener, error) {
	address := p.config.Listen
	if path, found := strings.CutPrefix(address, "unix:"); found {
		return listenUnix(strings.TrimPrefix(path, "//"))
	}
	if strings.HasPrefix(address, "/") {
		return listenUnix(address)
	}

	l, err := p.listenTCP("--listen", address)
	if err == nil && p.config.Allow == nil && !serve.IsLoopback(address) {
		p.log.Warn("only loopback may connect until --allow names other networks", "listen", address)
	}
	return l, err
}

// listenTCP lets in only loopback by default. To Redis, every client of the proxy comes from the
// proxy's host, so Redis's protected mode and any firewall in front of Redis no longer help.
func (p *Proxy) listenTCP(flag, address string) (net.Listener, error) {
	allow := p.config.Allow
	if allow == nil {
		allow = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	}
	l, err := serve.Listen(flag, address, allow, p.refuseStranger)
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (p *Proxy) refuseStranger(peer net.Addr) {
	p.refusals[notAllowed].Add(1)
	p.log.Warn("refused a connection from outside --allow", "peer", peer)
}

// listenUnix replaces a socket that a killed process has left behind, and nothing else.
func listenUnix(path string) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		conn, err := net.DialTimeout("unix", path, time.Second)
		if err == nil {
			_ = conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // a failure shows below
		}
	}

	l, err := net.Listen("unix", path)
	if err != nil {
		return nil, fmt.Errorf("%w; give a free path in a directory that exists with --listen", err)
	}
	return l, nil
}
