package worker_test

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func refused(t *testing.T, w *cluster.Worker, app, token, reason string) {
	t.Helper()
	p := testkit.Dial(t, w.Address(), app)
	p.Hello(token)
	if got := p.Refusal(); !strings.HasPrefix(got, reason+": ") {
		t.Errorf("%.20q was refused with %q, want %s", app, got, reason)
	}
}

func closed(w *cluster.Worker, want float64, reason string) {
	w.Await(want, "disconnects_total", `reason="`+reason+`"`)
}

// makeBigKeysHot makes n new keys of 4 kB hot.
func makeBigKeysHot(p *testkit.Peer, round, n int) (keys []string) {
	var reports []*proto.Key
	for i := range n {
		keys = append(keys, fmt.Sprintf("k%d/%04000d", round, i))
		reports = append(reports, untimed(p.Key(keys[i], 3)))
	}
	p.Report(reports...)
	return keys
}

func TestBadBytesCloseOnlyTheirConnection(t *testing.T) {
	_, w := start(t, worker.Config{})
	good := w.Join("shop")
	for _, bytes := range []string{"GET / HTTP/1.1\r\n\r\n", "\x18\x01\x2a\x02\x1a\x7f" + proto.Delimiter, "\x2a\x81\x80\x80\x02"} {
		p := w.Join("shop")
		_, err := p.Write([]byte(bytes))
		testkit.Must(t, err)
		p.Refusal()
	}
	closed(w, 2, "malformed_frame")
	closed(w, 1, "frame_too_large")
	w.Log.Await(t, "reason=frame_too_large")
	refused(t, w, "a/b", "", "bad_app_name")
	refused(t, w, "\xff", "", "bad_app_name")
	expect(t, good, makeBigKeysHot(good, 0, 1000)...) // just under 4 MiB
}

func TestAReaderThatStallsIsClosedAndTheOthersMissNothing(t *testing.T) {
	_, w := start(t, worker.Config{})
	stalled, p := w.Join("shop"), w.Join("shop")
	testkit.Must(t, stalled.Conn.(*net.TCPConn).SetReadBuffer(4096))
	for round := 0; w.Metric("disconnects_total", `reason="slow_reader"`) == 0; round++ {
		expect(t, p, makeBigKeysHot(p, round, 100)...)
		if round > 100 {
			t.Fatal("40 MB were pushed to a connection that reads nothing")
		}
	}
	w.Await(1, "connections")
}

func TestASnapshotMayExceedTheBacklog(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{MaxBacklog: 1 << 20}})
	p := w.Join("shop")
	var all []string
	for round := range 30 {
		keys := makeBigKeysHot(p, round, 100)
		expect(t, p, keys...)
		all = append(all, keys...)
	}
	expect(t, w.Join("shop"), all...)
}

func TestASnapshotMayExceedOneLoopsShareOfTheBuffers(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{Loops: 8}})
	p := w.Join("shop")
	var all []string
	for round := range 30 {
		keys := makeBigKeysHot(p, round, 100)
		expect(t, p, keys...)
		all = append(all, keys...)
	}

	joiner := testkit.Dial(t, w.Address(), "shop")
	testkit.Must(t, joiner.Conn.(*net.TCPConn).SetReadBuffer(64<<10))
	joiner.Hello("")
	joiner.Send(proto.NewEnvelope(proto.Type_PING, "shop"))
	testkit.Eventually(t, "an inspection has met the snapshot", func() bool {
		return w.Metric("buffer_memory_bytes") > 8<<20 || w.Metric("disconnects_total") > 0
	})
	for range all {
		joiner.Pushed()
	}
}

func TestTimeouts(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{HelloTimeout: time.Second, FrameTimeout: time.Second, IdleTimeout: 3 * time.Second}})
	listener, idle, trickler, speaker := w.Join("shop"), w.Join("blog"), w.Join("blog"), w.Join("shop")
	mute := testkit.Dial(t, w.Address(), "")
	_, err := trickler.Write([]byte("\x22\xff\x7f"))
	testkit.Must(t, err)
	var keys []string
	testkit.Eventually(t, "the idle connection is closed", func() bool {
		_, _ = trickler.Write([]byte("x"))
		keys = append(keys, fmt.Sprint("k", len(keys)))
		speaker.Report(speaker.Key(keys[len(keys)-1], 3))
		return w.Metric("disconnects_total", `reason="idle_timeout"`) > 0
	})
	closed(w, 1, "frame_timeout")
	if got := mute.Refusal() + idle.Refusal(); !strings.Contains(got, "hello_timeout") || !strings.Contains(got, "idle_timeout") {
		t.Errorf("the reasons were %q", got)
	}
	speaker.Sync()
	expect(t, listener, keys...) // like a Java client, it is silent for as long as it is pushed to
}

func TestHalfFramesStayWithinTheBudget(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{Loops: 1, MaxBufferMemory: 8 << 20}})
	good := w.Join("shop")
	half := append([]byte("\x22\x80\x80\xc0\x01"), make([]byte, 2<<20)...)
	for range 20 {
		_, _ = w.Join("shop").Write(half) // it may be closed meanwhile
	}
	testkit.Eventually(t, "the largest holders are closed", func() bool {
		return w.Metric("disconnects_total", `reason="buffer_budget"`) >= 16 && w.Metric("buffer_memory_bytes") <= 8<<20
	})
	good.Report(good.Key("k", 3))
	expect(t, good, "k")
}

func TestConnectionCap(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{MaxConnections: 2}})
	first, second := w.Join("shop"), w.Join("shop")
	if got := testkit.Dial(t, w.Address(), "shop").Refusal(); !strings.Contains(got, "--max-connections") {
		t.Errorf("refused with %q", got)
	}
	testkit.Must(t, first.Close())
	w.Await(1, "connections")
	expect(t, w.Join("shop"))
	expect(t, second)
}

func TestEndlessAppNames(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{MaxApps: 5}})
	testkit.Must(t, w.Join("shop").Close()) // an app with rules has more metrics once a client has come
	_, before := testkit.Get(t, "http://"+w.HTTPAddress()+"/metrics")
	for i := range 50 {
		testkit.Must(t, w.Join(fmt.Sprint("gone", i)).Close())
		w.Await(0, "connections")
	}
	for i := range 5 {
		w.Join(fmt.Sprint("stays", i))
	}
	refused(t, w, "one more", "", "too_many_apps")
	expect(t, w.Join("shop"))
	w.Await(6, "apps")
	if _, after := testkit.Get(t, "http://"+w.HTTPAddress()+"/metrics"); strings.Count(after, "app=") != strings.Count(before, "app=") {
		t.Errorf("metric labels grew:\n%s", after)
	}
}

func TestTooManyHotKeys(t *testing.T) {
	etcd, w := start(t, worker.Config{Limits: worker.Limits{MaxHotMemory: 256 << 10}})
	etcd.Put("/jd/logOn", "true")
	p, other := w.Join("shop"), w.Join("blog")
	for round := 0; w.Metric("pushes_dropped_total") == 0 || w.Metric("pushes_unremembered_total") == 0; round++ {
		var keys []*proto.Key
		for i := range 5000 {
			keys = append(keys, untimed(p.Key(fmt.Sprint("k", round, "/", i), 3)))
		}
		p.Report(keys...)
		p.Sync()
	}
	other.Report(other.Key("k", 3))
	expect(t, other, "k")
	expect(t, w.Join("blog"), "k")
	reported := w.Metric("reports_total", `app="shop"`)
	testkit.Eventually(t, "every key is accounted for", func() bool {
		return w.Metric("pushes_total", `app="shop"`)+w.Metric("pushes_dropped_total") == reported
	})
	p.Report(p.Key("marker", 1))
	if pushed, lines := len(p.Until("marker")), strings.Count(w.Log.String(), "hot key"); lines >= pushed/2 {
		t.Errorf("%d pushes made %d log lines", pushed, lines)
	}
}

func TestEndlessKeysStayWithinMaxMemory(t *testing.T) {
	_, w := start(t, worker.Config{Limits: worker.Limits{MaxMemory: 1 << 20}})
	p := w.Join("shop")
	const rounds = 20
	for round := range rounds {
		var keys []*proto.Key
		for i := range 5000 {
			keys = append(keys, untimed(p.Key(fmt.Sprint("k", round, "/", i), 1)))
		}
		// The busy key comes when memory is full, and only often enough for one push, however long the rounds take.
		if round >= rounds-2 {
			keys = append(keys, untimed(p.Key("k-busy", 2)))
		}
		p.Report(keys...)
	}
	expect(t, p, "k-busy")
	w.Log.Await(t, "over 80% full")
	testkit.Eventually(t, "evictions show", func() bool { return w.Metric("evictions_total", `app="shop"`) > 30_000 })
	if used := w.Metric("counter_memory_bytes"); used > 1<<20 {
		t.Errorf("counters use %v bytes", used)
	}
}

func TestChurnNeverMisdeliversAPush(t *testing.T) {
	_, w := start(t, worker.Config{})
	p, other := w.Join("shop"), w.Join("blog")
	stop := make(chan struct{})
	var churn sync.WaitGroup
	defer churn.Wait()
	defer close(stop)
	hello := testkit.Frame(t, proto.NewEnvelope(proto.Type_HELLO, "shop"))
	churn.Go(func() {
		for i := 0; i < 3000; i++ {
			select {
			case <-stop:
				return
			default:
			}
			if conn, err := net.Dial("tcp", w.Address()); err == nil {
				_, _ = conn.Write(hello)
				_ = conn.(*net.TCPConn).SetLinger(0) // so that the worker's next write fails
				_ = conn.Close()
			}
		}
	})
	for i := range 100 {
		p.Report(p.Key(fmt.Sprint("k", i), 3), removal(p, fmt.Sprint("k", i), false))
		fresh := w.Join("blog") // it gets a descriptor that shop has just had
		expect(t, fresh)
		testkit.Must(t, fresh.Close())
	}
	expect(t, other)
}

func TestAllowList(t *testing.T) {
	_, w := start(t, worker.Config{Allow: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
	testkit.Dial(t, w.Address(), "shop").Refusal()
	if status, _ := testkit.Get(t, "http://"+w.HTTPAddress()+"/healthz"); status != 0 {
		t.Errorf("the HTTP port answered %d", status)
	}
	testkit.Eventually(t, "both refusals are logged", func() bool { return strings.Count(w.Log.String(), "reason=not_allowed") == 2 })
}

func TestTokens(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	const token, next = "the first long token", "the second long token"
	join := func(token string) *testkit.Peer {
		p := testkit.Dial(t, w.Address(), "shop")
		p.Hello(token)
		p.Sync()
		return p
	}
	without, early := w.Join("shop"), join(token)
	r := registry.Borrow(etcd.Client)
	testkit.Must(t, r.SetToken(t.Context(), "shop", token, false))
	if got := without.Refusal(); !strings.HasPrefix(got, "bad_token") {
		t.Errorf("a connection without the token ended with %q", got)
	}
	refused(t, w, "shop", "", "bad_token")
	refused(t, w, "shop", next, "bad_token")
	sneak := testkit.Dial(t, w.Address(), "shop")
	sneak.Report(sneak.Key("k-sneaked", 3))
	sneak.Refusal()
	early.Report(early.Key("k-secret", 3))
	expect(t, early, "k-secret")

	url := "http://" + w.HTTPAddress() + "/hotkeys"
	_, all := testkit.Get(t, url)
	denied, _ := testkit.Get(t, url+"?app=shop", "Authorization", "Bearer "+next)
	_, shown := testkit.Get(t, url+"?app=shop", "Authorization", "Bearer "+token)
	if strings.Contains(all, "secret") || denied != http.StatusUnauthorized || !strings.Contains(shown, "k-secret") {
		t.Errorf("without the token: %s and %d; with it: %s", all, denied, shown)
	}

	testkit.Must(t, r.SetToken(t.Context(), "shop", next, false))
	early.Refusal()
	expect(t, join(next), "k-secret")
	if stored := fmt.Sprint(etcd.List("/")) + w.Log.String(); strings.Contains(stored, "long token") {
		t.Errorf("a token is in etcd or the log:\n%s", stored)
	}
}

func TestHTTPPortChangesNothingAndHidesProfiles(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	profiled := cluster.Start(t, etcd, worker.Config{Pprof: true})
	hidden, _ := testkit.Get(t, "http://"+w.HTTPAddress()+"/debug/pprof/heap")
	shown, _ := testkit.Get(t, "http://"+profiled.HTTPAddress()+"/debug/pprof/heap")
	posted, _ := testkit.Request(t, http.MethodPost, "http://"+w.HTTPAddress()+"/hotkeys", "")
	if hidden != http.StatusNotFound || shown != http.StatusOK || posted != http.StatusMethodNotAllowed {
		t.Errorf("got %d, %d and %d", hidden, shown, posted)
	}
}
