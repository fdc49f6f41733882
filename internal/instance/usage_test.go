package instance

import (
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/link"
)

func TestALossIsRememberedUntilAWorkerCanBeTold(t *testing.T) {
	s := usageSender{in: bare(t, time.Second, 100, time.Minute)}
	noWorkers := new(link.Routes)
	s.queueTotals(noWorkers)
	if s.lost {
		t.Error("an idle client has lost uses")
	}

	s.in.counts.droppedUses.Add(1)
	s.queueTotals(noWorkers)
	s.queueTotals(noWorkers)
	if !s.lost {
		t.Error("the loss is forgotten")
	}
}
