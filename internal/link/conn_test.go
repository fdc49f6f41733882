package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"syscall"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

func TestDialSaysHelloAndReturnsAfterTheHotKeys(t *testing.T) {
	t.Parallel()
	w := testkit.StartFakeWorker(t)
	var pushed []string
	dialed := startDial(t.Context(), w.Address, Options{
		App:    "shop",
		Token:  "the token",
		OnPush: func(r *proto.Record) { pushed = append(pushed, string(r.Key)) },
	})

	end := w.Accept()
	if hello := end.Expect(proto.Type_HELLO); hello.GetApp() != "shop" || hello.GetToken() != "the token" {
		t.Errorf("the hello is %v", hello)
	}
	end.Expect(proto.Type_PING)
	end.Push(end.Key("a", 1), end.Key("b", 1))
	end.Push(end.Key("c", 1))
	end.Pong()

	result := testkit.Receive(t, dialed)
	testkit.Must(t, result.err)
	defer result.conn.Close()
	if !slices.Equal(pushed, []string{"a", "b", "c"}) {
		t.Errorf("when Dial returned, OnPush had had %q", pushed)
	}
}

func TestDialGivesTheWorkersRefusal(t *testing.T) {
	t.Parallel()
	w := testkit.StartFakeWorker(t)
	dialed := startDial(t.Context(), w.Address, Options{App: "shop"})

	end := w.Accept()
	if hello := end.Expect(proto.Type_HELLO); hello.Token != nil {
		t.Errorf("without a token, the hello is %v", hello)
	}
	end.Refuse("bad_token")

	testkit.ExpectError(t, testkit.Receive(t, dialed).err, "worker "+w.Address+`: refused: "bad_token"`)
}

func TestDialFailsWhereNothingListens(t *testing.T) {
	t.Parallel()
	w := testkit.StartFakeWorker(t)
	w.StopListening()
	if _, err := Dial(t.Context(), w.Address, Options{App: "shop"}); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("Dial = %v", err)
	}
}

func TestACancelledDialClosesItsSocket(t *testing.T) {
	t.Parallel()
	w := testkit.StartFakeWorker(t)
	ctx, cancel := context.WithCancel(t.Context())
	dialed := startDial(ctx, w.Address, Options{App: "shop"})
	end := w.Accept()
	end.Expect(proto.Type_HELLO)

	cancel()
	if err := testkit.Receive(t, dialed).err; !errors.Is(err, context.Canceled) {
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
	delivered := testkit.InBackground(func() error { return conn.Deliver(t.Context(), report("100")) })

	for i := range 101 {
		if got := end.ReadReport().GetKey(); got != fmt.Sprint(i) {
			t.Fatalf("report %d is of %q", i, got)
		}
	}
	end.Expect(proto.Type_PING)
	end.Pong()
	testkit.Must(t, testkit.Receive(t, delivered))
}

func TestAPongConfirmsOnlyTheOldestDelivery(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	first := testkit.InBackground(func() error { return conn.Deliver(t.Context(), report("first")) })
	end.ReadReport()
	end.Expect(proto.Type_PING)
	second := testkit.InBackground(func() error { return conn.Deliver(t.Context(), report("second")) })
	frame := end.Read()
	for frame.GetType() == proto.Type_PING { // unlike readReport, leave these unanswered
		frame = end.Read()
	}

	end.Pong()
	testkit.Must(t, testkit.Receive(t, first))

	end.Refuse("shutting down")
	testkit.ExpectError(t, testkit.Receive(t, second), "shutting down")
}

func TestDeliverEndsWithItsContextAndLeavesTheConnection(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	ctx, cancel := context.WithCancel(t.Context())
	delivered := testkit.InBackground(func() error { return conn.Deliver(ctx, report("first")) })
	end.ReadReport()

	cancel()
	if err := testkit.Receive(t, delivered); !errors.Is(err, context.Canceled) {
		t.Errorf("Deliver = %v", err)
	}
	testkit.Must(t, conn.Send(report("second")))
	if got := end.ReadReport().GetKey(); got != "second" {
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
		end.Pong() // or a slow machine would run into Silence
		return conn.Send(report("k")) == nil
	})
}

func TestASilentWorkerIsGivenUp(t *testing.T) {
	t.Parallel()
	conn, _ := connect(t, Options{App: "shop"})
	testkit.Receive(t, conn.Done())
	testkit.ExpectError(t, conn.Err(), "no answer for 5s")
	testkit.ExpectError(t, conn.Send(report("k")), "no answer for 5s")
}

func TestPingsKeepAnIdleConnectionPastSilence(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	for range Silence/PingEvery + 1 {
		end.Expect(proto.Type_PING)
		end.Pong()
	}
	testkit.Must(t, conn.Err())
}

func TestWhatAConnectionDoesNotNeedIsSkipped(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	end.Push(end.Key("there is no OnPush", 1))
	end.Pong() // no ping is under way
	end.Send(proto.NewEnvelope(proto.Type_EMPTY, ""))
	end.Send(proto.NewEnvelope(proto.Type_CONSOLE_FEED, ""))
	end.Refuse("the last frame")

	testkit.Receive(t, conn.Done())
	testkit.ExpectError(t, conn.Err(), "the last frame")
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

			testkit.Receive(t, conn.Done())
			if !errors.Is(conn.Err(), proto.ErrMalformed) {
				t.Errorf("Err = %v", conn.Err())
			}
		})
	}
}

func TestCloseEndsAWaitingDelivery(t *testing.T) {
	t.Parallel()
	conn, end := connect(t, Options{App: "shop"})
	delivered := testkit.InBackground(func() error { return conn.Deliver(t.Context(), report("k")) })
	end.ReadReport()

	conn.Close()
	if err := testkit.Receive(t, delivered); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Deliver = %v", err)
	}
	if err := conn.Send(report("k")); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after Close, Send = %v", err)
	}
}
