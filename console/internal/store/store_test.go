package store

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/auth"
	"github.com/hotkey/hotkey/internal/testkit"
)

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(t.Context(), dir)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, s.Close()) })
	return s
}

// openFixture opens a copy of a database in testdata.
func openFixture(t *testing.T, name string) *Store {
	t.Helper()
	packed, err := os.ReadFile(filepath.Join("testdata", name))
	testkit.Must(t, err)
	unpacker, err := gzip.NewReader(bytes.NewReader(packed))
	testkit.Must(t, err)
	database, err := io.ReadAll(unpacker)
	testkit.Must(t, err)

	dir := t.TempDir()
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "console.db"), database, 0o600))
	return open(t, dir)
}

// testdata/version1.db.gz was written by the first release. It must never be written again.
func TestStoredVersion1Opens(t *testing.T) {
	s := openFixture(t, "version1.db.gz")
	checkVersion1Data(t, s)

	minute, action := version2Data()
	testkit.Must(t, s.PutTopMinutes(t.Context(), minute))
	testkit.Must(t, s.AddKeyAction(t.Context(), action))
	checkVersion1Data(t, s)
	checkVersion2Data(t, s)
}

// testdata/version2.db.gz is version 1, migrated and given version2Data. It must never be written again.
func TestStoredVersion2Opens(t *testing.T) {
	s := openFixture(t, "version2.db.gz")
	checkVersion1Data(t, s)
	checkVersion2Data(t, s)

	testkit.Must(t, s.AddTraffic(t.Context(), TrafficSample{App: "shop", Start: evening(5), Uses: 50}))
	assertEqual(t, trafficOfShop(t, s, evening(0), time.Minute), []TrafficPoint{{Time: evening(5), Uses: 10}})
}

func version2Data() (TopMinute, KeyAction) {
	minute := TopMinute{
		App:           "shop",
		Time:          evening(3),
		UsesPerSecond: 2500.25,
		LowerBound:    true,
		Keys: []TopKey{
			{Key: "sku__商品", Rate: Rate{UsesPerSecond: 2000.5, Peak: 3000, Estimated: true}},
			{Key: "sku__7", Rate: Rate{UsesPerSecond: 50, Peak: 60, LowerBound: true}},
		},
	}
	action := KeyAction{Time: evening(4), App: "shop", Author: "admin", Action: "pin", Key: "sku__7", Until: evening(34)}
	return minute, action
}

func checkVersion2Data(t *testing.T, s *Store) {
	t.Helper()
	wantMinute, wantAction := version2Data()

	minute, err := s.TopAt(t.Context(), "shop", wantMinute.Time)
	testkit.Must(t, err)
	assertEqual(t, minute, wantMinute)

	actions, err := s.KeyActions(t.Context(), "shop", "", 10)
	testkit.Must(t, err)
	assertEqual(t, actions, []KeyAction{wantAction})
}

func checkVersion1Data(t *testing.T, s *Store) {
	t.Helper()
	ctx := t.Context()
	at := time.Date(2026, 12, 21, 3, 18, 19, 279e6, time.UTC)

	found, err := s.Search(ctx, Filter{Apps: AllApps}, 10)
	testkit.Must(t, err)
	wantDetection := Detection{
		ID:    at.UnixMilli()<<20 | 1,
		Time:  at,
		App:   "shop",
		Rule:  "sku__",
		Key:   "sku__商品",
		Type:  "REDIS_KEY",
		Count: 12,
	}
	if !reflect.DeepEqual(found, []Detection{wantDetection}) {
		t.Errorf("history: %+v", found)
	}

	points, err := s.Activity(ctx, "shop", at.Truncate(time.Hour), time.Minute)
	testkit.Must(t, err)
	wantPoint := Point{Rule: "sku__", Time: at.Truncate(time.Minute), Detections: 1, HotUses: 150, Uses: 200}
	if !reflect.DeepEqual(points, []Point{wantPoint}) {
		t.Errorf("activity: %+v", points)
	}

	changes, err := s.RuleChanges(ctx, "shop")
	testkit.Must(t, err)
	if len(changes) != 1 || changes[0].Author != "admin" || !strings.Contains(changes[0].Value, `"threshold":10`) {
		t.Errorf("changes: %+v", changes)
	}

	account, err := s.AccountOf(ctx, "TOKEN-OF-THE-FIXTURE")
	testkit.Must(t, err)
	if !account.CanEdit("shop") || account.CanEdit("blog") || !account.CanView("blog") {
		t.Errorf("account: %+v", account)
	}
	if !auth.PasswordMatches(account.PasswordHash, "correct horse battery") {
		t.Error("the account's password is refused")
	}
}

func TestANewerSchemaIsLeftAlone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "odd ?#% name")
	s := open(t, dir)
	_, err := s.writer.Exec(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (99, 1)`)
	testkit.Must(t, err)

	_, err = Open(t.Context(), dir)
	if err == nil || !strings.Contains(err.Error(), "run a newer release") {
		t.Errorf("got %v", err)
	}
}

func TestRetentionAndTheSizeCap(t *testing.T) {
	ctx := t.Context()
	s := open(t, t.TempDir())
	start := time.Now().Add(-24 * time.Hour).Truncate(time.Minute)
	cutoff := start.Add(10 * time.Minute)

	detections := make([]Detection, 8000)
	for i := range detections {
		detections[i] = Detection{
			Time: start.Add(time.Duration(i) * time.Second),
			App:  "shop",
			Key:  fmt.Sprintf("%0200d", i),
		}
	}
	testkit.Must(t, s.AddDetections(ctx, detections))

	prune := func(maxBytes int64) []Detection {
		testkit.Must(t, s.Prune(ctx, cutoff, maxBytes))
		kept, err := s.Search(ctx, Filter{Apps: AllApps}, len(detections))
		testkit.Must(t, err)
		return kept
	}

	// With room to spare, only what is older than the cutoff goes.
	if kept := prune(1 << 30); len(kept) != 7400 {
		t.Errorf("%d detections are left", len(kept))
	}
	points, err := s.Activity(ctx, "shop", start, time.Minute)
	testkit.Must(t, err)
	if !points[0].Time.Equal(cutoff) {
		t.Errorf("charts are left from %v", points[0].Time)
	}

	// Without it, the oldest go, and the file shrinks.
	const maxBytes = 2 << 20
	kept := prune(maxBytes)
	newest := detections[len(detections)-1]
	if len(kept) < 2000 || kept[0].Key != newest.Key {
		t.Errorf("%d detections are left, or the newest is not among them", len(kept))
	}
	var size int64
	row := s.writer.QueryRow(`SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`)
	testkit.Must(t, row.Scan(&size))
	if size > maxBytes+maxBytes/10 {
		t.Errorf("the file has %d bytes", size)
	}
}

func TestAnExpiredLoginIsRefused(t *testing.T) {
	s := open(t, t.TempDir())
	testkit.Must(t, s.PutAccount(t.Context(), Account{Name: "admin", Admin: true}))

	for lifetime, want := range map[time.Duration]error{time.Hour: nil, -time.Second: ErrNotFound} {
		secret, err := s.NewLogin(t.Context(), "admin", time.Now().Add(lifetime))
		testkit.Must(t, err)
		if _, err := s.AccountOf(t.Context(), secret); !errors.Is(err, want) {
			t.Errorf("a login for %v: %v", lifetime, err)
		}
	}
}
