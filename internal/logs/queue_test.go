package logs

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

func droppedNotice(dropped int) []byte { return fmt.Appendf(nil, "dropped %d\n", dropped) }

func TestEveryLineIsWrittenOrCounted(t *testing.T) {
	reader, writer, err := os.Pipe()
	testkit.Must(t, err)
	defer func() { _ = reader.Close() }()
	defer func() { _ = writer.Close() }()
	q := NewQueue(writer, droppedNotice)
	defer q.Close()

	// Nobody reads the pipe yet.
	const lines = 3 * maxQueued / 100
	for i := range lines {
		_, _ = fmt.Fprintf(q, "%099d\n", i)
	}

	testkit.Must(t, reader.SetReadDeadline(time.Now().Add(testkit.Timeout)))
	scanner := bufio.NewScanner(reader)
	notices := 0
	for next := 0; next < lines; {
		if !scanner.Scan() {
			t.Fatalf("line %d never came: %v", next, scanner.Err())
		}
		var dropped int
		if _, err := fmt.Sscanf(scanner.Text(), "dropped %d", &dropped); err == nil {
			next += dropped
			notices++
			continue
		}
		if want := fmt.Sprintf("%099d", next); scanner.Text() != want {
			t.Fatalf("got %s, want %s", scanner.Text(), want)
		}
		next++
	}
	if notices == 0 {
		t.Error("nothing was dropped, so the queue has no limit")
	}
}

// A disk takes as many bytes as it has room for, after a delay.
type disk struct {
	testkit.Buffer
	room  atomic.Int64
	delay time.Duration
}

func (d *disk) Write(p []byte) (int, error) {
	time.Sleep(d.delay)
	n, _ := d.Buffer.Write(p[:min(int64(len(p)), d.room.Load())])
	d.room.Add(int64(-n))
	if n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

func TestAFullDiskLeavesNoHalfLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		output := new(disk)
		output.room.Store(3)
		q := NewQueue(output, droppedNotice)
		defer q.Close()
		_, _ = fmt.Fprintln(q, "first")
		_, _ = fmt.Fprintln(q, "second")
		time.Sleep(time.Minute)

		output.room.Store(100)
		time.Sleep(time.Second)
		if got := output.String(); got != "first\nsecond\n" {
			t.Errorf("the disk holds %q", got)
		}
	})
}

func TestCloseGivesUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := NewQueue(new(disk), droppedNotice)
		_, _ = fmt.Fprintln(q, "never written")
		start := time.Now()
		q.Close()
		if took := time.Since(start); took > 200*time.Millisecond {
			t.Errorf("Close took %v", took)
		}
	})
}

func TestASlowOutputGetsTheLastLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		output := &disk{delay: 20 * time.Millisecond}
		output.room.Store(maxQueued)
		q := NewQueue(output, droppedNotice)
		for range 1000 {
			_, _ = fmt.Fprintln(q, "chatter")
		}
		_, _ = fmt.Fprintln(q, "the error")
		q.Close()
		if got := output.String(); !strings.HasSuffix(got, "the error\n") || !strings.Contains(got, "dropped") {
			t.Errorf("the output is %q", got)
		}
	})
}
