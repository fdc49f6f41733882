package worker_test

import (
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker"
)

// With so many connections the loop rests, so this also shows that it still reads, pushes and stops.
func TestAPongCountsTheAppsClientsAndPacesByAllConnections(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{Loops: 1}})
	var shops []*testkit.Peer
	for range 110 {
		shops = append(shops, w.Join("shop"))
		w.Join("blog")
	}

	p := testkit.Dial(t, w.Address(), "shop")
	hello := proto.NewEnvelope(proto.Type_HELLO, "shop")
	hello.Tracking = new(proto.Tracking)
	p.Send(hello)
	p.Send(proto.NewEnvelope(proto.Type_PING, "shop"))
	var status *proto.Status
	for status == nil {
		frame := p.Read()
		if frame == nil {
			t.Fatal("the worker hung up")
		}
		status = frame.GetStatus()
	}
	if status.GetClients() != 111 || status.GetReportEvery() != 27 {
		t.Errorf("the status is %v", status)
	}

	for _, shop := range shops[:3] {
		shop.Report(untimed(shop.Key("k", 1)))
	}
	if got := shops[100].Pushed().GetKey(); got != "k" {
		t.Errorf("pushed %q", got)
	}
}
