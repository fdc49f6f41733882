package socket

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy/internal/buffers"
)

func pair(t *testing.T) (ours *Conn, theirs net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	defer func() { _ = l.Close() }()
	theirs, err = net.Dial("tcp", l.Addr().String())
	testkit.Must(t, err)
	accepted, err := l.Accept()
	testkit.Must(t, err)
	t.Cleanup(func() {
		_ = theirs.Close()
		_ = accepted.Close()
	})
	return New(accepted, new(buffers.Pool)), theirs
}

func TestAnEndThatComesWithTheDataIsSeen(t *testing.T) {
	for range 20 {
		ours, theirs := pair(t)
		defer time.AfterFunc(testkit.Timeout, ours.Stop).Stop()
		_, _ = io.WriteString(theirs, "a")

		got := ""
		err := ours.ReadEach(func(data []byte, _ time.Time) {
			got += string(data)
			if len(got) < 3 { // by which time the connection is busy
				_, _ = io.WriteString(theirs, "b")
			}
			if len(got) == 2 {
				_ = theirs.Close()
			}
		})
		if got != "abb" || !errors.Is(err, io.EOF) {
			t.Fatalf("got %q and %v", got, err)
		}
	}
}

func TestWritesDoNotWaitUnlessAsked(t *testing.T) {
	ours, theirs := pair(t)
	const size = 64 << 20
	rest, err := ours.TryWrite(make([]byte, size))
	if err != nil || len(rest) == 0 || len(rest) == size {
		t.Fatalf("%d bytes are left, with %v", len(rest), err)
	}

	go func() {
		_ = ours.WriteAll(rest)
		ours.CloseWrite()
	}()
	if n, err := io.Copy(io.Discard, theirs); n != size || err != nil {
		t.Errorf("%d bytes arrived, with %v", n, err)
	}
}

func TestWhatIsReadAheadKeepsItsPlace(t *testing.T) {
	ours, theirs := pair(t)
	var want []byte
	for i := range 300_000 {
		want = strconv.AppendInt(want, int64(i), 10)
	}
	go func() {
		_, _ = theirs.Write(want) // a failure shows in what arrives
		_ = theirs.Close()
	}()

	testkit.Eventually(t, "some has arrived", func() bool { return ours.ReadAhead() != nil || len(ours.Ahead()) > 0 })
	var got []byte
	err := ours.ReadEach(func(data []byte, _ time.Time) {
		_ = ours.ReadAhead() // the end comes again
		got = append(got, data...)
	})
	if !bytes.Equal(got, want) || !errors.Is(err, io.EOF) || ours.pool.Lent() != 0 {
		t.Errorf("got %d of %d bytes and %v, with %d still lent", len(got), len(want), err, ours.pool.Lent())
	}
}
