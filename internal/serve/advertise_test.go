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
		got, err := Advertise(given, bound, nil)
		wantErr := want == ""
		if got != want || (err != nil) != wantErr {
			t.Errorf("Advertise(%q) = %q, %v; want %q", given, got, err, want)
		}
	}
}

func TestAdvertiseReplacesAWildcard(t *testing.T) {
	got, err := Advertise("", &net.TCPAddr{IP: net.IPv6unspecified, Port: 11111}, nil)
	if err != nil {
		t.Fatal(err)
	}

	address, err := netip.ParseAddrPort(got)
	if err != nil || address.Port() != 11111 || address.Addr().IsUnspecified() {
		t.Errorf("got %q, want an address of this host with port 11111", got)
	}
}
