package store

import (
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

	"golang.org/x/crypto/bcrypt"

	"github.com/hotkey/hotkey/internal/testkit"
)

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(t.Context(), dir)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, s.Close()) })
	return s
}

func everything() Filter { return Filter{Apps: func(string) bool { return true }} }

// testdata/version1.db.gz was written by the first release. It must never be written again.
func TestStoredVersion1Opens(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	packed, err := os.ReadFile("testdata/version1.db.gz")
	testkit.Must(t, err)
	unpacked, err := gzip.NewReader(strings.NewReader(string(packed)))
	testkit.Must(t, err)
	file, err := io.ReadAll(unpacked)
	testkit.Must(t, err)
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "console.db"), file, 0o600))
	s, at := open(t, dir), time.Date(2026, 12, 21, 3, 18, 19, 279e6, time.UTC)

	found, err := s.Search(ctx, everything(), 10)
	if want := []Detection{{at.UnixMilli()<<20 | 1, at, "shop", "sku__", "sku__商品", "REDIS_KEY", 12}}; !reflect.DeepEqual(found, want) {
		t.Errorf("history: %+v, %v", found, err)
	}
	points, err := s.Activity(ctx, "shop", at.Truncate(time.Hour), time.Minute)
	if want := []Point{{"sku__", at.Truncate(time.Minute), 1, 150, 200}}; !reflect.DeepEqual(points, want) {
		t.Errorf("activity: %+v, %v", points, err)
	}
	changes, err := s.RuleChanges(ctx, "shop")
	if len(changes) != 1 || changes[0].Author != "admin" || !strings.Contains(changes[0].Value, `"threshold":10`) {
		t.Errorf("changes: %+v, %v", changes, err)
	}
	account, err := s.AccountOf(ctx, "TOKEN-OF-THE-FIXTURE")
	if !account.CanEdit("shop") || account.CanEdit("blog") || !account.CanView("blog") || bcrypt.CompareHashAndPassword([]byte(account.PasswordHash), []byte("correct horse battery")) != nil {
		t.Errorf("account: %+v, %v", account, err)
	}
}

func TestANewerSchemaIsLeftAlone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "odd ?#% name")
	_, err := open(t, dir).writer.Exec(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (99, 1)`)
	testkit.Must(t, err)
	if _, err := Open(t.Context(), dir); err == nil || !strings.Contains(err.Error(), "run a newer release") {
		t.Errorf("got %v", err)
	}
}

func TestRetentionAndTheSizeCap(t *testing.T) {
	s, ctx, start := open(t, t.TempDir()), t.Context(), time.Now().Add(-24*time.Hour).Truncate(time.Minute)
	detections := make([]Detection, 8000)
	for i := range detections {
		detections[i] = Detection{Time: start.Add(time.Duration(i) * time.Second), App: "shop", Key: fmt.Sprintf("%0200d", i)}
	}
	testkit.Must(t, s.AddDetections(ctx, detections))
	prune := func(maxBytes int64) (kept []Detection) {
		testkit.Must(t, s.Prune(ctx, start.Add(600*time.Second), maxBytes))
		kept, err := s.Search(ctx, everything(), len(detections))
		testkit.Must(t, err)
		return kept
	}
	kept := prune(1 << 30)
	if points, _ := s.Activity(ctx, "shop", start, time.Minute); len(kept) != 7400 || !points[0].Time.Equal(start.Add(10*time.Minute)) {
		t.Errorf("%d detections are left, and charts from %v", len(kept), points[0].Time)
	}
	var size int64
	kept = prune(2 << 20)
	testkit.Must(t, s.writer.QueryRow(`SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`).Scan(&size))
	if len(kept) < 2000 || kept[0].Key != detections[7999].Key || size > 2<<20*11/10 {
		t.Errorf("%d detections are left in %d bytes", len(kept), size)
	}
}

func TestAnExpiredLoginIsRefused(t *testing.T) {
	s := open(t, t.TempDir())
	testkit.Must(t, s.PutAccount(t.Context(), Account{Name: "admin", Admin: true}))
	for lasts, want := range map[time.Duration]error{time.Hour: nil, -time.Second: ErrNotFound} {
		secret, err := s.NewLogin(t.Context(), "admin", time.Now().Add(lasts))
		testkit.Must(t, err)
		if _, err := s.AccountOf(t.Context(), secret); !errors.Is(err, want) {
			t.Errorf("a login for %v: %v", lasts, err)
		}
	}
}
