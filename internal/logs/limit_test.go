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
		if strings.Count(text, "flood") != burst+1 || !strings.Contains(text, "rare") || !strings.HasSuffix(text, "lines_dropped=900\n") {
			t.Errorf("got\n%s", text)
		}
	})
}
