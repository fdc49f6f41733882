package registry

import (
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
)

func TestBadConfigurations(t *testing.T) {
	configs := map[string]clientv3.Config{
		"no etcd endpoint":      {},
		"is not an address":     {Endpoints: []string{"localhost"}},
		"write it as http://":   {Endpoints: []string{"htp://localhost:2379"}},
		"both or neither":       {Endpoints: []string{"localhost:2379"}, Username: "root"},
		"write it with https":   {Endpoints: []string{"http://localhost:2379"}, TLS: &tls.Config{}},
		"holds a user name; gi": {Endpoints: []string{"http://root:secret@localhost:2379"}},
	}
	for want, config := range configs {
		_, err := Open(config)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestReplaceLosesNoEdit(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	r := open(t, etcd.Config())
	old, err := r.Get(t.Context(), Rules, "shop")
	testkit.Must(t, err)
	etcd.Put("/jd/rules/shop", "theirs")
	_, err = r.Replace(t.Context(), old, "mine")
	if !errors.Is(err, ErrChanged) || etcd.List("/jd/")["/jd/rules/shop"] != "theirs" {
		t.Errorf("a concurrent edit was overwritten: %v", err)
	}

	var editors sync.WaitGroup
	for i := range 8 {
		editors.Go(func() {
			if _, err := r.SetIgnored(t.Context(), "shop", fmt.Sprint(i), true); err != nil {
				t.Error(err)
			}
		})
	}
	editors.Wait()
	if keys := Whitelist(etcd.List("/jd/")["/jd/whiteList/shop"]); len(keys) != 8 {
		t.Errorf("the whitelist holds %q", keys)
	}
}

func TestReleaseLeavesASuccessorAlone(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	r := open(t, etcd.Config())
	first, second := r.NewClaim(time.Minute), r.NewClaim(time.Minute)
	testkit.Must(t, first.Renew(t.Context(), map[string]string{"/a": "1", "/b": "1", "/c": "1"}))
	testkit.Must(t, first.Renew(t.Context(), map[string]string{"/a": "1", "/b": "1"}))
	testkit.Must(t, second.Renew(t.Context(), map[string]string{"/a": "1"}))
	if got := etcd.List("/"); len(got) != 2 {
		t.Errorf("before the release, etcd holds %v", got)
	}
	testkit.Must(t, first.Release())
	if got := etcd.List("/"); !maps.Equal(got, map[string]string{"/a": "1"}) {
		t.Errorf("etcd holds %v", got)
	}
}

func TestHitCountsInAnyTimeZone(t *testing.T) {
	sent := time.Date(2026, 12, 21, 3, 18, 29, 0, time.UTC)
	zones := []time.Duration{
		0,
		8 * time.Hour,
		-9*time.Hour - 30*time.Minute,
		5*time.Hour + 45*time.Minute,
		14 * time.Hour,
	}
	for _, zone := range zones {
		second := sent.Add(-70 * time.Second)
		e := Entry{Kind: HitCounts, Scope: "shop", Name: fmt.Sprint("10.0.0.1-", sent.UnixMilli())}
		e.Value = `{"shop#**#a#**#b#**#` + second.Add(zone).Format(time.DateTime) + `":"3-10","junk":"1-1"}`
		want := map[RuleSecond]Hits{{Rule: "a#**#b", Second: second.Unix()}: {Hot: 3, Total: 10}}
		if got := e.Hits(); !maps.Equal(got, want) {
			t.Errorf("zone %v: got %v, want %v", zone, got, want)
		}
	}
}

func TestManyHitCountsTakeSeveralValues(t *testing.T) {
	t.Parallel()
	r := open(t, testkit.StartEtcd(t).Config())
	want := map[RuleSecond]Hits{}
	for i := range 3000 { // about 380 KB of labels
		at := RuleSecond{Rule: fmt.Sprintf("%0100d", i), Second: time.Now().Unix()}
		want[at] = Hits{Hot: 1, Total: int64(i)}
	}
	testkit.Must(t, r.PutHits(t.Context(), "shop", "worker-1", want))

	entries, err := r.Read(t.Context(), HitCounts.Of("shop"))
	testkit.Must(t, err)
	got := map[RuleSecond]Hits{}
	for _, e := range entries {
		for at, hits := range e.Hits() {
			got[at] = got[at].Plus(hits)
		}
	}
	if len(entries) != 2 || !maps.Equal(got, want) {
		t.Errorf("read %d counts from %d values, want the %d written from 2", len(got), len(entries), len(want))
	}
}

func TestDescribesJDsWorkers(t *testing.T) {
	got := describeWorkers([]Entry{
		{Kind: Workers, Scope: "default", Name: "host-1", Value: "10.0.0.1:11111"},
		{Kind: ClientCounts, Scope: "shop", Name: "10.0.0.1", Value: "7"},
		{Kind: KeysTracked, Scope: "10.0.0.1", Value: `{"shop":40}`},
		{Kind: Totals, Scope: "10.0.0.1", Value: `{"totalDealCount":900,"totalReceiveCount":30}`},
	})
	want := []WorkerStatus{{
		Name:       "host-1",
		Group:      "default",
		Address:    "10.0.0.1:11111",
		Registered: true,
		Clients:    7,
		Keys:       40,
		Reports:    900,
		Frames:     30,
		Apps:       []AppStatus{{Name: "shop", Clients: 7, Keys: 40}},
	}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

// This value is in users' etcd, so every later release must read it.
func TestStoredTokenOpens(t *testing.T) {
	tokens, err := ParseTokenSet(`{"sha256":["9f9f5111f7b27a781f1f1ddde5ebc2dd2b796bfc7365c9c28b548e564176929f"]}`)
	if err != nil || !tokens.Admits(HashToken("0123456789abcdef")) || tokens.Admits(HashToken("")) {
		t.Errorf("got %+v, %v", tokens, err)
	}

	tokens, err = ParseTokenSet("oops")
	if err == nil || tokens.Admits(HashToken("")) {
		t.Error("a damaged token leaves the app open")
	}
}
