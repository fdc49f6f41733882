package ingest

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

func TestRankJoinsTheAnswersAndNamesWhoIsMissing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		connectSteady(t, r, "one", "a", 100)
		connectSteady(t, r, "one", "a", 100) // the same worker, which has reconnected
		connectSteady(t, r, "draining", "a", 5)
		connectSteady(t, r, "two", "b", 30)

		start := time.Now()
		rates, missing := rankShop(t.Context(), r, "one", "two", "absent")
		assertEqual(t, rates, map[string]float64{"a": 105, "b": 30})
		assertEqual(t, missing, []top.Missing{{Worker: "absent", Reason: reasonUnknown}})
		assertEqual(t, time.Since(start), 0)
	})
}

func TestAWorkerThatNeverAnswersDelaysOnlyTheFirstQuestion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		connectSteady(t, r, "new", "a", 100)
		old := connectSilent(t, r)

		for _, wantWait := range []time.Duration{answerTimeout, 0, 0} {
			start := time.Now()
			rates, missing := rankShop(t.Context(), r, "new", "old")
			assertEqual(t, time.Since(start), wantWait)
			assertEqual(t, rates, map[string]float64{"a": 100})
			assertEqual(t, missing, []top.Missing{{Worker: "old", Reason: reasonUnknown}})
			time.Sleep(10 * time.Second)
		}
		assertEqual(t, old.questions.Load(), 1)
	})
}

func TestAWorkerThatStopsReadingHoldsUpNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		connectSteady(t, r, "sound", "a", 100)
		stuck := connect(t, r, "stuck")

		// The first call waits for it. By the second, its outbox is full of pongs.
		for _, wantWait := range []time.Duration{answerTimeout, 0} {
			start := time.Now()
			rates, missing := rankShop(t.Context(), r, "sound", "stuck")
			for range 2 * maxOutbox {
				stuck.send(feed.Message{Type: feed.Ping})
			}
			assertEqual(t, time.Since(start), wantWait)
			assertEqual(t, rates, map[string]float64{"a": 100})
			assertEqual(t, missing, []top.Missing{{Worker: "stuck", Reason: reasonUnknown}})
		}

		stuck.send(feed.Message{Type: feed.HotKeys, Keys: []feed.Key{pushed("sku-hot", 0)}})
		synctest.Wait()
		assertEqual(t, hotKeys(r), []string{"sku-hot"})
	})
}

func TestALateAnswerIsNotShownButItsWorkerIsAskedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		w := connect(t, r, "slow")
		w.onQuestion(func(question *feed.RankCall) {
			n := w.questions.Load()
			if n == 2 {
				time.Sleep(3 * answerTimeout)
			}
			w.answer(question.ID, rankingOf(steadyKey("a", float64(n))))
		})
		rankShop(t.Context(), r, "slow")
		time.Sleep(shareFor)

		rates, missing := rankShop(t.Context(), r, "slow")
		assertEqual(t, rates, map[string]float64{})
		assertEqual(t, missing, []top.Missing{{Worker: "slow", Reason: reasonLate}})

		time.Sleep(3 * answerTimeout)
		rates, missing = rankShop(t.Context(), r, "slow")
		assertEqual(t, rates, map[string]float64{"a": 3})
		assertEqual(t, missing, nil)
	})
}

func TestAnswersToNoQuestionAreIgnored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		w := connect(t, r, "one")
		w.answer(1, rankingOf(steadyKey("unasked", 1)))
		synctest.Wait()
		w.onQuestion(func(question *feed.RankCall) {
			w.answer(question.ID+1, rankingOf(steadyKey("wrong ID", 1)))
			w.answer(question.ID, nil)
			w.answer(question.ID, rankingOf(steadyKey("right", 1)))
			w.answer(question.ID, rankingOf(steadyKey("repeated", 1)))
		})
		connectSilent(t, r) // It keeps the question open for all of those.

		rates, missing := rankShop(t.Context(), r, "one")
		assertEqual(t, rates, map[string]float64{"right": 1})
		assertEqual(t, missing, nil)
	})
}

func TestAFeedThatEndsIsNotWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		w := connect(t, r, "dying")
		w.onQuestion(func(*feed.RankCall) { _ = w.Close() })

		start := time.Now()
		_, missing := rankShop(t.Context(), r, "dying")
		assertEqual(t, time.Since(start), 0)
		assertEqual(t, missing, []top.Missing{{Worker: "dying", Reason: reasonUnknown}})
	})
}

func TestViewersShareAQuestionButNotAList(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		w := connectSteady(t, r, "one", "a", 100)
		query := top.Query{Limit: 10}

		var viewers sync.WaitGroup
		for range 2 * maxQuestions {
			viewers.Go(func() {
				list := r.Rank(t.Context(), "shop", query, nil)
				assertEqual(t, list.Keys[0].Key, "a")
				list.Keys[0].Key = "changed"
			})
		}
		viewers.Wait()
		assertEqual(t, w.questions.Load(), 1)

		r.Rank(t.Context(), "blog", query, nil)
		r.Rank(t.Context(), "shop", top.Query{Limit: 10, All: true}, nil)
		time.Sleep(shareFor)
		r.Rank(t.Context(), "shop", query, nil)
		assertEqual(t, w.questions.Load(), 4)
	})
}

func TestAViewerWhoLeavesDoesNotSpoilTheQuestion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		w := connect(t, r, "one")
		w.onQuestion(func(question *feed.RankCall) {
			time.Sleep(200 * time.Millisecond)
			w.answer(question.ID, rankingOf(steadyKey("a", 100)))
		})

		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		_, missing := rankShop(ctx, r, "one")
		assertEqual(t, missing, []top.Missing{{Worker: "one", Reason: reasonLate}})

		rates, _ := rankShop(t.Context(), r, "one")
		assertEqual(t, rates, map[string]float64{"a": 100})
		assertEqual(t, w.questions.Load(), 1)
	})
}

func TestQuestionsAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		w := connectSteady(t, r, "one", "a", 100)
		for i := range maxQuestions {
			r.Rank(t.Context(), "shop", top.Query{Prefix: fmt.Sprint(i)}, nil)
		}

		_, missing := rankShop(t.Context(), r, "one")
		assertEqual(t, missing, []top.Missing{{Worker: "one", Reason: reasonBusy}})
		assertEqual(t, w.questions.Load(), maxQuestions)

		time.Sleep(answerTimeout)
		_, missing = rankShop(t.Context(), r, "one")
		assertEqual(t, missing, nil)
	})
}

func TestAQueryThatIsTooLargeDoesNotBreakTheFeed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(nil)
		connectSteady(t, r, "one", "a", 100)

		long := strings.Repeat("x", proto.MaxFrame)
		list := r.Rank(t.Context(), "shop", top.Query{Prefix: long, Key: long, Limit: -1}, []string{"one"})
		assertEqual(t, list.Missing, nil)
	})
}
