package store

import (
	"fmt"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// addTopMinutes stores n minutes of 20 long keys from start on, which take about 5 KiB each.
func addTopMinutes(t *testing.T, s *Store, start time.Time, n int) {
	t.Helper()
	var keys []TopKey
	for i := range 20 {
		keys = append(keys, topKey(fmt.Sprintf("%0200d", i), 1))
	}
	var minutes []TopMinute
	for i := range n {
		minutes = append(minutes, TopMinute{App: "shop", Time: start.Add(time.Duration(i) * time.Minute), Keys: keys})
	}
	testkit.Must(t, s.PutTopMinutes(t.Context(), minutes...))
}

// addDetections stores n detections at one time, which take about half a KiB each.
func addDetections(t *testing.T, s *Store, at time.Time, n int) {
	t.Helper()
	var detections []Detection
	for i := range n {
		detections = append(detections, Detection{Time: at, App: "shop", Key: fmt.Sprintf("%0200d", i)})
	}
	testkit.Must(t, s.AddDetections(t.Context(), detections))
}

func selectNumber(t *testing.T, s *Store, statement string) (n int64) {
	t.Helper()
	testkit.Must(t, s.writer.QueryRow(statement).Scan(&n))
	return n
}

func rowsOf(t *testing.T, s *Store, table string) int64 {
	t.Helper()
	return selectNumber(t, s, `SELECT count(*) FROM `+table)
}

// pruneToOneMiB prunes with a cutoff that spares everything, and checks that the file fits.
func pruneToOneMiB(t *testing.T, s *Store) {
	t.Helper()
	const maxBytes = 1 << 20
	testkit.Must(t, s.Prune(t.Context(), time.Unix(0, 0), maxBytes))
	size := selectNumber(t, s, `SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`)
	if size > maxBytes+maxBytes/10 {
		t.Errorf("the file has %d bytes", size)
	}
}

func TestRetentionCoversTopMinutesAndActions(t *testing.T) {
	s := open(t, t.TempDir())
	addTopMinutes(t, s, evening(0), 150)
	for _, minute := range []int{119, 120} {
		testkit.Must(t, s.AddKeyAction(t.Context(), KeyAction{Time: evening(minute), App: "shop"}))
	}

	testkit.Must(t, s.Prune(t.Context(), evening(120), 1<<30))
	assertEqual(t, selectNumber(t, s, `SELECT min(minute) FROM top_minutes`), unixMinute(evening(120)))
	assertEqual(t, rowsOf(t, s, "top_keys"), 30*20)
	assertEqual(t, selectNumber(t, s, `SELECT min(time) FROM key_actions`), evening(120).UnixMilli())
}

func TestTheSizeCapTakesOldTopMinutesBeforeNewerDetections(t *testing.T) {
	s := open(t, t.TempDir())
	addTopMinutes(t, s, evening(0), 400)
	addDetections(t, s, evening(400), 100)

	pruneToOneMiB(t, s)
	assertEqual(t, rowsOf(t, s, "detections"), 100)
	assertEqual(t, selectNumber(t, s, `SELECT max(minute) FROM top_minutes`), unixMinute(evening(399)))
}

func TestTheSizeCapTakesOldDetectionsBeforeNewerTopMinutesAndAnyActions(t *testing.T) {
	s := open(t, t.TempDir())
	testkit.Must(t, s.AddKeyAction(t.Context(), KeyAction{Time: evening(0), App: "shop"}))
	addDetections(t, s, evening(1), 4000)
	addTopMinutes(t, s, evening(2), 50)

	pruneToOneMiB(t, s)
	assertEqual(t, rowsOf(t, s, "top_minutes"), 50)
	assertEqual(t, rowsOf(t, s, "key_actions"), 1)
}

func TestTheSizeCapHoldsWithOnlyTopMinutes(t *testing.T) {
	s := open(t, t.TempDir())
	addTopMinutes(t, s, evening(0), 400)

	pruneToOneMiB(t, s)
	assertEqual(t, selectNumber(t, s, `SELECT max(minute) FROM top_minutes`), unixMinute(evening(399)))
}

func TestTheSizeCapHoldsWithOnlyActions(t *testing.T) {
	s := open(t, t.TempDir())
	for i := range 500 {
		action := KeyAction{Time: evening(i), App: "shop", Key: fmt.Sprintf("%04000d", i)}
		testkit.Must(t, s.AddKeyAction(t.Context(), action))
	}

	pruneToOneMiB(t, s)
	assertEqual(t, selectNumber(t, s, `SELECT max(time) FROM key_actions`), evening(499).UnixMilli())
}
