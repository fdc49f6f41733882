package serve

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// Advertise returns the address at which others can reach a listener. given
// overrides it, and may leave out the port. For a wildcard listener it prefers
// the address from which this host reaches etcd.
func Advertise(given string, bound net.Addr, etcd []string) (string, error) {
	host, port := chooseAddress(given, bound.(*net.TCPAddr), etcd)
	if !isUsableHost(host) || !isUsablePort(port) {
		return "", fmt.Errorf("cannot advertise %q; give --advertise a HOST or HOST:PORT that others can reach", given)
	}
	return net.JoinHostPort(host, port), nil
}

func chooseAddress(given string, bound *net.TCPAddr, etcd []string) (host, port string) {
	boundPort := strconv.Itoa(bound.Port)
	if given == "" {
		if bound.IP.IsUnspecified() {
			return ownIP(etcd), boundPort
		}
		return bound.IP.String(), boundPort
	}

	if host, port, err := net.SplitHostPort(given); err == nil {
		return host, port
	}
	return strings.Trim(given, "[]"), boundPort
}

func isUsableHost(host string) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return !ip.IsUnspecified()
	}
	// These characters give away a URL, or a variable that was not expanded.
	return host != "" && !strings.ContainsAny(host, ":/ $")
}

func isUsablePort(port string) bool {
	n, err := strconv.ParseUint(port, 10, 16)
	return err == nil && n != 0
}

// ownIP returns the address of this host that others are most likely to reach.
func ownIP(etcd []string) string {
	for _, endpoint := range etcd {
		if ip := sourceIP(endpoint); ip.IsGlobalUnicast() {
			return ip.String()
		}
	}
	return interfaceIP()
}

// sourceIP returns the address from which this host reaches endpoint, or nil.
func sourceIP(endpoint string) net.IP {
	if _, rest, hasScheme := strings.Cut(endpoint, "://"); hasScheme {
		endpoint = strings.TrimSuffix(rest, "/")
	}

	// Connecting a UDP socket picks a route and sends nothing.
	conn, err := net.DialTimeout("udp", endpoint, time.Second)
	if err != nil {
		return nil
	}
	defer func() { _ = conn.Close() }()
	return conn.LocalAddr().(*net.UDPAddr).IP
}

// interfaceIP returns an address of a network interface: IPv4 if possible, then IPv6, then loopback.
func interfaceIP() string {
	fallback := "127.0.0.1"
	addresses, _ := net.InterfaceAddrs() // Without them, loopback is all there is.
	for _, address := range addresses {
		network, ok := address.(*net.IPNet)
		if !ok || !network.IP.IsGlobalUnicast() {
			continue
		}
		if network.IP.To4() != nil {
			return network.IP.String()
		}
		fallback = network.IP.String()
	}
	return fallback
}
