package cluster

import (
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// The proxy's tests have a real cluster. These are the forms that it does not give: IPv6, TLS and Redis 7.2's.
func TestRewriting(t *testing.T) {
	id := strings.Repeat("a1", 20)
	translate := func(node Address) (Address, bool) {
		return Address{Host: "127.0.0.1", Port: 9000}, node == Address{Host: "fd00::1", Port: 7000}
	}
	text := func(s string) string { return string(bulk(s).Append(nil)) }
	shard := func(host, ports string, portCount int) string {
		return "%" + string(rune('2'+portCount)) + "\r\n" + text("id") + text(id) + ports + text("endpoint") + text(host)
	}

	for reply, want := range map[string]string{
		text(id + " fd00::1:7000@17000,db.example,tls-port=0 master - 0\n"): text(id + " 127.0.0.1:9000@17000,127.0.0.1 master - 0\n"),
		text(id + " fd00::1:7000 master -\n" + id + " :0@0 noaddr -\n"):     text(id + " 127.0.0.1:9000 master -\n" + id + " :0@0 noaddr -\n"),
		text(id + " fd00::2:7000@17000 master -\n"):                         text(id + " fd00::2:7000@17000 master -\n"),

		shard("fd00::1", text("tls-port")+":7000\r\n", 1):                          shard("127.0.0.1", text("port")+":9000\r\n", 1),
		shard("fd00::1", text("port")+":6000\r\n"+text("tls-port")+":7000\r\n", 2): shard("127.0.0.1", text("port")+":9000\r\n", 1),
	} {
		v, err := resp.Parse(reply)
		testkit.Must(t, err)
		changed := Topology(&v, translate)
		if got := string(v.Append(nil)); got != want || changed != (want != reply) {
			t.Errorf("%q became\n%q (%v), want\n%q", reply, got, changed, want)
		}
	}

	for reply, want := range map[string]string{
		"ASK 1 fd00::1:7000":   "ASK 1 127.0.0.1:9000",
		"MOVED 1 fd00::2:7000": "MOVED 1 fd00::2:7000",
		"ERR 1 fd00::1:7000":   "ERR 1 fd00::1:7000",
		"MOVED 1 nowhere":      "MOVED 1 nowhere",
	} {
		if got, _ := Redirection(reply, translate); got != want {
			t.Errorf("%q became %q, want %q", reply, got, want)
		}
	}
}
