package serve

import (
	"net"
	"net/netip"
	"testing"
)

func TestAdvertise(t *testing.T) {
	bound := &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2), Port: 11111}
	for given, want := range map[string]string{
		"":             "127.0.0.2:11111",
		"worker-1":     "worker-1:11111",
		"10.0.0.7:80":  "10.0.0.7:80",
		"fd00::7":      "[fd00::7]:11111",
		"[fd00::7]:80": "[fd00::7]:80",
		"0.0.0.0":      "",
		":80":          "",
		"host:http":    "",
		"http://host":  "",
	} {
		if got, err := Advertise(given, bound, nil); got != want || (err != nil) != (want == "") {
			t.Errorf("Advertise(%q) = %q, %v; want %q", given, got, err, want)
		}
	}
	got, err := Advertise("", &net.TCPAddr{IP: net.IPv6unspecified, Port: 11111}, nil)
	if address, _ := netip.ParseAddrPort(got); err != nil || address.Port() != 11111 || address.Addr().IsUnspecified() {
		t.Errorf("for a wildcard: %q, %v", got, err)
	}
}
