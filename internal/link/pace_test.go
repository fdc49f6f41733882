package link

import (
	"math"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

// connectWith returns a connection whose worker has answered with this status.
func connectWith(t *testing.T, status *proto.Status) *Conn {
	t.Helper()
	w := testkit.StartFakeWorker(t)
	dialed := startDial(t.Context(), w.Address, Options{App: "shop"})
	end := w.Accept()
	pong := proto.NewEnvelope(proto.Type_PONG, "")
	pong.Status = status
	end.Send(pong)

	result := testkit.Receive(t, dialed)
	testkit.Must(t, result.err)
	t.Cleanup(result.conn.Close)
	return result.conn
}

func TestThePaceIsTheFastestThatAWorkerAsksFor(t *testing.T) {
	t.Parallel()
	busy := connectWith(t, &proto.Status{Clients: new(uint32(2000)), ReportEvery: new(uint32(250))})
	newer := connectWith(t, &proto.Status{Clients: new(uint32(800)), ReportEvery: new(uint32(100))})
	older := connectWith(t, nil)
	absurd := connectWith(t, &proto.Status{Clients: new(uint32(math.MaxUint32))})

	for want, up := range map[Pace][]*Conn{
		{}: nil,
		{ReportEvery: 100 * time.Millisecond, Instances: 2000}: {busy, newer},
		{Instances: 2000}:         {older, busy},
		{Instances: maxInstances}: {absurd},
	} {
		if got := (&Routes{Up: up}).Pace(); got != want {
			t.Errorf("the pace is %+v, want %+v", got, want)
		}
	}
}

func TestQueuedFramesLeaveWithTheNextWrite(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	routes := &Routes{all: []*Conn{conn}}
	conn.keepAlive(time.Hour) // From here on, only the test causes writes.
	testkit.Must(t, conn.Send(report("sent")))
	end.ReadReport()

	testkit.Must(t, conn.Queue(report("flushed")))
	routes.Flush()
	if got := end.ReadReport().GetKey(); got != "flushed" {
		t.Errorf("the worker read %q", got)
	}

	testkit.Must(t, conn.Queue(report("with a ping")))
	routes.Ping()
	if got := end.ReadReport().GetKey(); got != "with a ping" {
		t.Errorf("the worker read %q", got)
	}
	end.Expect(proto.Type_PING)
	end.Pong()
	end.Expect(proto.Type_PING) // the connection's own, as no further call comes
}

func TestABacklogDoesNotStopPings(t *testing.T) {
	t.Parallel()
	conn := &Conn{alive: t.Context(), wake: make(chan struct{}, 1), pingDue: time.NewTimer(time.Hour)}
	testkit.Must(t, conn.Queue(make([]byte, maxUnsent)))
	(&Routes{all: []*Conn{conn}}).Ping()
	if len(conn.pings) != 1 {
		t.Errorf("%d pings are queued", len(conn.pings))
	}
}

func TestOnlyAFlushOrABulkWakesTheWriter(t *testing.T) {
	t.Parallel()
	conn := &Conn{alive: t.Context(), wake: make(chan struct{}, 1)}
	routes := &Routes{all: []*Conn{conn}}
	routes.Flush()
	testkit.Must(t, conn.Queue(report("k")))
	if len(conn.wake) > 0 {
		t.Error("the writer was woken")
	}
	routes.Flush()
	if len(conn.wake) == 0 {
		t.Fatal("Flush did not wake the writer")
	}

	<-conn.wake
	testkit.Must(t, conn.Queue(make([]byte, Bulk)))
	if len(conn.wake) == 0 {
		t.Error("a bulk did not wake the writer")
	}
}
