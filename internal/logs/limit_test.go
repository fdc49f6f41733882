package logs

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestRepeatsAreDroppedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := Limit(slog.New(slog.NewTextHandler(&out, nil)))
		for i := range 1000 {
			log.With("i", i).Info("flood")
		}
		log.Info("rare")
		time.Sleep(time.Second)
		log.Info("flood")

		text := out.String()
		if got := strings.Count(text, "flood"); got != burst+1 {
			t.Errorf("the flood has %d lines, want %d", got, burst+1)
		}
		if !strings.Contains(text, "rare") {
			t.Error("the flood has crowded out another message")
		}
		if !strings.HasSuffix(text, "lines_dropped=900\n") {
			t.Errorf("the last line does not count those dropped:\n%s", text)
		}
	})
}
