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
	listening := bound.(*net.TCPAddr)
	host, port := listening.IP.String(), strconv.Itoa(listening.Port)
	switch h, p, err := net.SplitHostPort(given); {
	case given == "" && listening.IP.IsUnspecified():
		host = usableIP(etcd)
	case given == "":
	case err == nil:
		host, port = h, p
	default:
		host = strings.Trim(given, "[]")
	}
	ip, ipErr := netip.ParseAddr(host)
	n, portErr := strconv.ParseUint(port, 10, 16)
	if host == "" || ip.IsUnspecified() || ipErr != nil && strings.ContainsAny(host, ":/ $") || portErr != nil || n == 0 {
		return "", fmt.Errorf("cannot advertise %q; give --advertise a HOST or HOST:PORT that others can reach", given)
	}
	return net.JoinHostPort(host, port), nil
}

func usableIP(etcd []string) string {
	for _, endpoint := range etcd {
		if _, rest, found := strings.Cut(endpoint, "://"); found {
			endpoint = strings.TrimSuffix(rest, "/")
		}
		// Connecting a UDP socket picks a route and sends nothing.
		if conn, err := net.DialTimeout("udp", endpoint, time.Second); err == nil {
			ip := conn.LocalAddr().(*net.UDPAddr).IP
			if _ = conn.Close(); ip.IsGlobalUnicast() {
				return ip.String()
			}
		}
	}
	found := "127.0.0.1"
	addresses, _ := net.InterfaceAddrs() // without them, loopback is all there is
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			if found = network.IP.String(); network.IP.To4() != nil {
				break
			}
		}
	}
	return found
}
