package ingest

import (
	"context"
	"net"
	"reflect"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

// A scriptedWorker is the far end of a feed, for tests on a fake clock. Its connection has no buffer.
type scriptedWorker struct {
	net.Conn
	address   string
	questions atomic.Int64
}

// connect returns a worker that does not read yet.
func connect(t *testing.T, r *Receiver, address string) *scriptedWorker {
	near, far := net.Pipe()
	go r.serveFeed(t.Context(), near)
	synctest.Wait()
	return &scriptedWorker{Conn: far, address: address}
}

// onQuestion makes the worker read, and handle one question after another.
func (w *scriptedWorker) onQuestion(handle func(question *feed.RankCall)) {
	go func() {
		messages := feed.NewReader(w)
		for {
			message, err := messages.Read()
			if err != nil {
				return
			}
			if message.Rank != nil {
				w.questions.Add(1)
				handle(message.Rank)
			}
		}
	}()
}

func (w *scriptedWorker) send(message feed.Message) {
	_, _ = w.Write(message.Encode()) // It fails only when the test is ending.
}

func (w *scriptedWorker) answer(id uint64, ranking *proto.Ranking) {
	w.send(feed.Message{Type: feed.Rank, Rank: &feed.RankCall{ID: id, Worker: w.address, Ranking: ranking}})
}

// connectSteady returns a worker that answers at once, with one key.
func connectSteady(t *testing.T, r *Receiver, address, key string, rate float64) *scriptedWorker {
	w := connect(t, r, address)
	w.onQuestion(func(question *feed.RankCall) { w.answer(question.ID, rankingOf(steadyKey(key, rate))) })
	return w
}

// connectSilent returns a worker that reads but never answers, as JD's do.
func connectSilent(t *testing.T, r *Receiver) *scriptedWorker {
	w := connect(t, r, "")
	w.onQuestion(func(*feed.RankCall) {})
	return w
}

func steadyKey(key string, rate float64) *proto.RankedKey {
	k := &proto.RankedKey{Key: &key, Rate: &rate}
	for range top.TrendSeconds {
		k.Trend = append(k.Trend, float32(rate))
	}
	return k
}

func rankingOf(keys ...*proto.RankedKey) *proto.Ranking {
	var total float64
	for _, k := range keys {
		total += k.GetRate()
	}
	return &proto.Ranking{Keys: keys, Rate: &total}
}

// rankShop returns the rate of each key in app shop's list, and who is missing from it.
func rankShop(ctx context.Context, r *Receiver, workers ...string) (map[string]float64, []top.Missing) {
	list := r.Rank(ctx, "shop", top.Query{Limit: 10}, workers)
	rates := map[string]float64{}
	for _, k := range list.Keys {
		rates[k.Key] = k.UsesPerSecond
	}
	return rates, list.Missing
}

func assertEqual[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}
