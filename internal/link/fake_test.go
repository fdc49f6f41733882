package link

import (
	"context"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

// connect returns both ends of a new connection.
func connect(t *testing.T, o Options) (*Conn, testkit.WorkerEnd) {
	t.Helper()
	w := testkit.StartFakeWorker(t)
	dialed := startDial(t.Context(), w.Address, o)
	end := w.Admit()
	result := testkit.Receive(t, dialed)
	testkit.Must(t, result.err)
	t.Cleanup(result.conn.Close)
	return result.conn, end
}

type dialResult struct {
	conn *Conn
	err  error
}

func startDial(ctx context.Context, address string, o Options) <-chan dialResult {
	return testkit.InBackground(func() dialResult {
		conn, err := Dial(ctx, address, o)
		return dialResult{conn: conn, err: err}
	})
}

// report returns a frame that reports one use of key.
func report(key string) []byte {
	batch := proto.NewBatch(proto.Type_REPORT, "shop")
	batch.Add(&proto.Record{Key: []byte(key), Count: 1})
	return batch.Take()
}
