package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

func expectError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestDialSaysHelloAndReturnsAfterTheHotKeys(t *testing.T) {
	t.Parallel()
	w := startFakeWorker(t)
	var pushed []string
	dialed := startDial(t.Context(), w.address, Options{
		App:    "shop",
		Token:  "the token",
		OnPush: func(r *proto.Record) { pushed = append(pushed, string(r.Key)) },
	})

	end := w.accept()
	if hello := end.expect(proto.Type_HELLO); hello.GetApp() != "shop" || hello.GetToken() != "the token" {
		t.Errorf("the hello is %v", hello)
	}
	end.expect(proto.Type_PING)
	end.push(end.Key("a", 1), end.Key("b", 1))
	end.push(end.Key("c", 1))
	end.pong()

	result := receive(t, dialed)
	testkit.Must(t, result.err)
	defer result.conn.Close()
	if !slices.Equal(pushed, []string{"a", "b", "c"}) {
		t.Errorf("when Dial returned, OnPush had had %q", pushed)
	}
}

func TestDialGivesTheWorkersRefusal(t *testing.T) {
	t.Parallel()
	w := startFakeWorker(t)
	dialed := startDial(t.Context(), w.address, Options{App: "shop"})

	end := w.accept()
	if hello := end.expect(proto.Type_HELLO); hello.Token != nil {
		t.Errorf("without a token, the hello is %v", hello)
	}
	end.refuse("bad_token")

	expectError(t, receive(t, dialed).err, "worker "+w.address+`: refused: "bad_token"`)
}

func TestDialFailsWhereNothingListens(t *testing.T) {
	t.Parallel()
	w := startFakeWorker(t)
	w.stopListening()
	if _, err := Dial(t.Context(), w.address, Options{App: "shop"}); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("Dial = %v", err)
	}
}

func TestACancelledDialClosesItsSocket(t *testing.T) {
	t.Parallel()
	w := startFakeWorker(t)
	ctx, cancel := context.WithCancel(t.Context())
	dialed := startDial(ctx, w.address, Options{App: "shop"})
	end := w.accept()
	end.expect(proto.Type_HELLO)

	cancel()
	if err := receive(t, dialed).err; !errors.Is(err, context.Canceled) {
		t.Errorf("Dial = %v", err)
	}
	for frame := end.Read(); frame != nil; frame = end.Read() {
		if frame.GetType() != proto.Type_PING {
			t.Errorf("the worker read %v", frame)
		}
	}
}

func TestFramesArriveInOrder(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	for i := range 100 {
		testkit.Must(t, conn.Send(report(fmt.Sprint(i))))
	}
	delivered := inBackground(func() error { return conn.Deliver(t.Context(), report("100")) })

	for i := range 101 {
		if got := end.readReport().GetKey(); got != fmt.Sprint(i) {
			t.Fatalf("report %d is of %q", i, got)
		}
	}
	end.expect(proto.Type_PING)
	end.pong()
	testkit.Must(t, receive(t, delivered))
}

func TestAPongConfirmsOnlyTheOldestDelivery(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	first := inBackground(func() error { return conn.Deliver(t.Context(), report("first")) })
	end.readReport()
	end.expect(proto.Type_PING)
	second := inBackground(func() error { return conn.Deliver(t.Context(), report("second")) })
	frame := end.Read()
	for frame.GetType() == proto.Type_PING { // unlike readReport, leave these unanswered
		frame = end.Read()
	}

	end.pong()
	testkit.Must(t, receive(t, first))

	end.refuse("shutting down")
	expectError(t, receive(t, second), "shutting down")
}

func TestDeliverEndsWithItsContextAndLeavesTheConnection(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	ctx, cancel := context.WithCancel(t.Context())
	delivered := inBackground(func() error { return conn.Deliver(ctx, report("first")) })
	end.readReport()

	cancel()
	if err := receive(t, delivered); !errors.Is(err, context.Canceled) {
		t.Errorf("Deliver = %v", err)
	}
	testkit.Must(t, conn.Send(report("second")))
	if got := end.readReport().GetKey(); got != "second" {
		t.Errorf("the next report is of %q", got)
	}
}

func TestABacklogRefusesFramesUntilTheWorkerReads(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})

	// This is far more than the sockets' own buffers take.
	testkit.Must(t, conn.Send(make([]byte, 16*maxUnsent)))
	if err := conn.Send(report("k")); !errors.Is(err, ErrBacklog) {
		t.Errorf("Send = %v", err)
	}
	if err := conn.Deliver(t.Context(), report("k")); !errors.Is(err, ErrBacklog) {
		t.Errorf("Deliver = %v", err)
	}

	go func() { _, _ = io.Copy(io.Discard, end.Conn) }()
	testkit.Eventually(t, "frames are accepted again", func() bool {
		end.pong() // or a slow machine would run into Silence
		return conn.Send(report("k")) == nil
	})
}

func TestASilentWorkerIsGivenUp(t *testing.T) {
	t.Parallel()
	conn, _ := connect(t, Options{App: "shop"})
	receive(t, conn.Done())
	expectError(t, conn.Err(), "no answer for 5s")
	expectError(t, conn.Send(report("k")), "no answer for 5s")
}

func TestPingsKeepAnIdleConnectionPastSilence(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	for range Silence/pingEvery + 1 {
		end.expect(proto.Type_PING)
		end.pong()
	}
	testkit.Must(t, conn.Err())
}

func TestWhatAConnectionDoesNotNeedIsSkipped(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	end.push(end.Key("there is no OnPush", 1))
	end.pong() // no ping is under way
	end.Send(proto.NewEnvelope(proto.Type_EMPTY, ""))
	end.Send(proto.NewEnvelope(proto.Type_CONSOLE_FEED, ""))
	end.refuse("the last frame")

	receive(t, conn.Done())
	expectError(t, conn.Err(), "the last frame")
}

func TestMalformedBytesEndTheConnection(t *testing.T) {
	t.Parallel()
	streams := map[string]string{
		"not a frame":            "GET / HTTP/1.1\r\n",
		"a push with a torn key": "\x18\x02\x2a\x02\x1a\x05" + proto.Delimiter,
	}
	for name, stream := range streams {
		t.Run(name, func(t *testing.T) {
			onPush := func(r *proto.Record) { t.Errorf("OnPush got %+v", r) }
			conn, end := connect(t, Options{App: "shop", OnPush: onPush})
			_, err := io.WriteString(end, stream)
			testkit.Must(t, err)

			receive(t, conn.Done())
			if !errors.Is(conn.Err(), proto.ErrMalformed) {
				t.Errorf("Err = %v", conn.Err())
			}
		})
	}
}

func TestCloseEndsAWaitingDelivery(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	delivered := inBackground(func() error { return conn.Deliver(t.Context(), report("k")) })
	end.readReport()

	conn.Close()
	if err := receive(t, delivered); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Deliver = %v", err)
	}
	if err := conn.Send(report("k")); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after Close, Send = %v", err)
	}
}
