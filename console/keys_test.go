package console

import (
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/console/internal/actions"
	"github.com/hotkey/hotkey/console/internal/mirror"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
)

// logLines returns shop's log as "AUTHOR ACTION KEY", sorted.
func (s *site) logLines() []string {
	var lines []string
	for _, a := range fetch[actions.List](s, "/apps/shop/log").Actions {
		lines = append(lines, strings.TrimSpace(a.Author+" "+a.Action+" "+a.Key))
	}
	slices.Sort(lines)
	return lines
}

func TestEachActionIsLoggedOnceWithItsAuthor(t *testing.T) {
	t.Parallel()
	etcd := startEtcd(t)
	etcd.Put("/jd/hotkeys/shop/before", "1")
	s := startSite(t, etcd, Config{NoLogin: true})
	act := func(action, key string) {
		s.api("", "POST /apps/shop/keys/"+action, fmt.Sprintf(`{"key":%q}`, key), http.StatusOK)
	}

	// The second unpin and the second ignore change nothing.
	for _, action := range []string{"pin", "unpin", "unpin", "ignore", "ignore", "unignore", "remove"} {
		act(action, "a")
	}

	ctx := t.Context()
	other := registry.Borrow(etcd.Client)
	// A pin for a second may end before the console hears of it. So the key first gets a long one.
	testkit.Must(t, other.Pin(ctx, "shop", "brief", time.Hour))
	testkit.Eventually(t, "the long pin is known", func() bool { return s.mirror.Pin("shop", "brief") != nil })
	testkit.Must(t, other.Pin(ctx, "shop", "brief", time.Second))
	testkit.Eventually(t, "the brief pin has ended", func() bool { return s.mirror.Pin("shop", "brief") == nil })
	testkit.Must(t, other.Pin(ctx, "shop", "a", time.Hour))
	etcd.Delete("/jd/hotkeys/shop/a")
	testkit.Must(t, other.Remove(ctx, "shop", "before"))
	etcd.Put("/jd/whiteList/shop", "a,b")
	etcd.Put("/jd/whiteList/shop", "b")

	want := []string{
		"developer ignore a", "developer pin a", "developer remove a", "developer unignore a", "developer unpin a",
		"ignore a", "ignore b", "pin a", "pin brief", "remove before", "unignore a", "unpin a",
	}
	testkit.Eventually(t, "the last changes are logged", func() bool {
		lines := s.logLines()
		return slices.Contains(lines, "unignore a") && slices.Contains(lines, "remove before")
	})
	got := s.logLines()
	if i := slices.Index(got, "pin brief"); i >= 0 && got[i+1] == "pin brief" {
		got = slices.Delete(got, i, i+1) // The console has heard of the brief pin in time.
	}
	if !slices.Equal(got, want) {
		t.Errorf("the log has\n%q, want\n%q", got, want)
	}
	if ofKey := fetch[actions.List](s, "/apps/shop/log?key=b").Actions; len(ofKey) != 1 || ofKey[0].App != "shop" {
		t.Errorf("the log of b has %+v", ofKey)
	}
}

func TestRemoveCoolsAKey(t *testing.T) {
	t.Parallel()
	s, _ := startShop(t)
	c, err := client.New(t.Context(), client.Config{
		App:    "shop",
		Etcd:   s.etcd.Client,
		Logger: slog.New(slog.DiscardHandler),
	})
	testkit.Must(t, err)
	defer c.Close()
	testkit.Must(t, c.WaitReady(t.Context()))

	c.Use("sku__hot", 200, client.RequestPath)
	s.api("", "POST /apps/shop/keys/pin", `{"key":"sku__pinned"}`, http.StatusOK)
	testkit.Eventually(t, "both are hot", func() bool {
		return c.Peek("sku__hot") && c.Peek("sku__pinned") && fetch[keyList](s, "/apps/shop/keys").HotTotal > 0
	})

	s.api("", "POST /apps/shop/keys/remove", `{"key":"sku__hot"}`, http.StatusOK)
	s.api("", "POST /apps/shop/keys/remove", `{"key":"sku__pinned"}`, http.StatusOK)
	testkit.Eventually(t, "both have cooled", func() bool {
		keys := fetch[keyList](s, "/apps/shop/keys")
		return !c.Peek("sku__hot") && !c.Peek("sku__pinned") && keys.HotTotal == 0 && len(keys.Pins) == 0
	})
}

func TestPinsTellWhenTheyEnd(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	start := time.Now().Truncate(time.Millisecond)
	s.api("", "POST /apps/shop/keys/pin", `{"key":"a","seconds":7200}`, http.StatusOK)
	s.api("", "POST /apps/shop/keys/pin", `{"key":"b","seconds":0}`, http.StatusOK)

	// Other tools choose their own leases. JD's dashboard writes the time, and etcdctl anything.
	lease, err := s.etcd.Client.Grant(t.Context(), 7200)
	testkit.Must(t, err)
	for key, value := range map[string]string{"c": fmt.Sprint(time.Now().UnixMilli()), "d": "x"} {
		_, err := s.etcd.Client.Put(t.Context(), "/jd/hotkeys/shop/"+key, value, clientv3.WithLease(lease.ID))
		testkit.Must(t, err)
	}

	var pins []mirror.Pin
	testkit.Eventually(t, "the end of the foreign pin is known", func() bool {
		pins = fetch[keyList](s, "/apps/shop/keys").Pins
		return len(pins) == 4 && !pins[2].Until.IsZero()
	})
	for _, pin := range []mirror.Pin{pins[0], pins[2]} {
		began := pin.Until.Add(-2 * time.Hour)
		if !pin.Ends || began.Before(start.Add(-time.Second)) || began.After(time.Now()) {
			t.Errorf("a pin for two hours from %v is %+v", start, pin)
		}
	}
	if pins[1] != (mirror.Pin{Key: "b"}) || pins[3] != (mirror.Pin{Key: "d", Ends: true}) {
		t.Errorf("the pins are %+v", pins)
	}
	s.awaitPage("/apps/shop/key?key=c", "until "+pins[2].Until.Format(time.DateTime))
}

func TestAnUnreadableDurationPinsNothing(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	for _, seconds := range []string{"10m", "1.5", "9999999999", "-1"} {
		for _, page := range []string{"app", "key"} {
			status, reply := s.send("", http.MethodPost, "/apps/shop/keys/pin?key=a&page="+page+"&seconds="+seconds, "")
			if status != http.StatusBadRequest || !strings.Contains(reply, "or 0 for no end") {
				t.Errorf("seconds=%s on the %s page is answered with %d", seconds, page, status)
			}
		}
	}
	for _, seconds := range []string{`"10m"`, "1.5", "9999999999"} {
		reply := s.api("", "POST /apps/shop/keys/pin", `{"key":"a","seconds":`+seconds+"}", http.StatusBadRequest)
		if !strings.Contains(reply, "give a whole number up to 2147483647 for seconds") {
			t.Errorf("seconds: %s is answered with %s", seconds, reply)
		}
	}
	if pins := s.etcd.List("/jd/hotkeys/"); len(pins) > 0 {
		t.Errorf("etcd has %v", pins)
	}

	s.send("", http.MethodPost, "/apps/shop/keys/pin?key=a&seconds=", "")
	testkit.Eventually(t, "an empty field has pinned the key for the default time", func() bool {
		pin := s.mirror.Pin("shop", "a")
		return pin != nil && time.Until(pin.Until).Round(time.Hour) == defaultPinDuration
	})
}
