package dev

import (
	"context"
	"log/slog"
	"math"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

func TestStoppingLogsNoWarning(t *testing.T) {
	warnings := new(testkit.Buffer)
	log := slog.New(slog.NewTextHandler(warnings, &slog.HandlerOptions{Level: slog.LevelWarn}))
	cluster, err := Start(t.TempDir(), anyLoopbackPort, anyLoopbackPort, log)
	testkit.Must(t, err)
	testkit.Must(t, cluster.AddDemoRules())

	ctx, cancel := context.WithCancel(t.Context())
	output := new(testkit.Buffer)
	demoEnded := make(chan error)
	go func() { demoEnded <- cluster.Demo(ctx, output) }()
	stop := sync.OnceFunc(func() {
		cancel()
		if err := <-demoEnded; err != nil {
			t.Errorf("the demo ended with %v", err)
		}
		cluster.Stop()
	})
	defer stop()

	output.Await(t, "HOT")
	for _, w := range cluster.Workers {
		testkit.Eventually(t, "a worker feeds the console", func() bool {
			return testkit.Metric(t, w.HTTPAddress(), "hotkey_feed_connected") == 1
		})
	}

	before := warnings.String()
	stop()
	if logged := strings.TrimPrefix(warnings.String(), before); logged != "" {
		t.Errorf("stopping logged:\n%s", logged)
	}
}

func TestADemoThatIsStoppedAsItStartsEndsQuietly(t *testing.T) {
	warnings := new(testkit.Buffer)
	log := slog.New(slog.NewTextHandler(warnings, &slog.HandlerOptions{Level: slog.LevelWarn}))
	cluster, err := Start(t.TempDir(), anyLoopbackPort, anyLoopbackPort, log)
	testkit.Must(t, err)
	testkit.Must(t, cluster.AddDemoRules())

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	err = cluster.Demo(ctx, new(testkit.Buffer))
	cluster.Stop()
	if err != nil || warnings.String() != "" {
		t.Errorf("the demo ended with %v, and logged:\n%s", err, warnings)
	}
}

func TestADemoRunsWithStoredRulesThatHaveNoLimit(t *testing.T) {
	cluster, err := Start(t.TempDir(), anyLoopbackPort, anyLoopbackPort, slog.New(slog.DiscardHandler))
	testkit.Must(t, err)
	defer cluster.Stop()

	r, err := registry.Open(cluster.Etcd)
	testkit.Must(t, err)
	defer r.Close()
	none, err := r.Get(t.Context(), registry.Rules, demoApp)
	testkit.Must(t, err)
	_, err = r.Replace(t.Context(), none, `[{"key":"ip__","prefix":true,"interval":10,"threshold":600,"duration":60}]`)
	testkit.Must(t, err)
	testkit.Must(t, cluster.AddDemoRules())

	ctx, cancel := context.WithCancel(t.Context())
	output := new(testkit.Buffer)
	demoEnded := make(chan error)
	go func() { demoEnded <- cluster.Demo(ctx, output) }()
	defer func() {
		cancel()
		if err := <-demoEnded; err != nil {
			t.Errorf("the demo ended with %v", err)
		}
	}()
	output.Await(t, "refused 0 of")
}

func TestStoppingAProxyWithABlockedCommandLogsNoWarning(t *testing.T) {
	server := testkit.StartRedis(t)
	logged := new(testkit.Buffer)
	cluster, err := Start(t.TempDir(), anyLoopbackPort, anyLoopbackPort, slog.New(slog.NewTextHandler(logged, nil)))
	testkit.Must(t, err)
	stop := sync.OnceFunc(cluster.Stop)
	defer stop()
	testkit.Must(t, cluster.AddDemoRules())
	testkit.Must(t, cluster.StartProxy(demoApp, anyLoopbackPort, server.URL()))

	// A stopping proxy releases a BLPOP at once, but has to wait for a write that Redis has paused.
	direct := redis.NewClient(&redis.Options{Addr: server.Address})
	defer func() { _ = direct.Close() }()
	testkit.Must(t, direct.Do(t.Context(), "CLIENT", "PAUSE", time.Hour.Milliseconds(), "WRITE").Err())
	writer, err := net.Dial("tcp", cluster.Proxy.Address())
	testkit.Must(t, err)
	defer func() { _ = writer.Close() }()
	_, err = writer.Write([]byte("SET k v\r\n"))
	testkit.Must(t, err)
	testkit.Eventually(t, "the command is blocked", func() bool {
		return strings.Contains(direct.Info(t.Context(), "clients").Val(), "blocked_clients:1")
	})

	before := logged.String() // Starting may warn of the machine's limit on descriptors.
	stop()
	text := strings.TrimPrefix(logged.String(), before)
	if strings.Contains(text, "level=WARN") || !strings.Contains(text, "have not finished") {
		t.Errorf("it logged:\n%s", text)
	}
}

// A keyTraffic is what one key gets of the steady streams.
type keyTraffic struct {
	rate      float64
	instances map[int]bool
}

func playAMinute() map[string]*keyTraffic {
	traffic := map[string]*keyTraffic{}
	use := func(instance int, c command) {
		key := c.key
		if traffic[key] == nil {
			traffic[key] = &keyTraffic{instances: map[int]bool{}}
		}
		traffic[key].rate += 1.0 / 60
		traffic[key].instances[instance] = true
	}
	for _, s := range steadyStreams() {
		for range time.Minute / stepInterval {
			s.play(stepInterval, use)
		}
	}
	return traffic
}

func TestTheDemoHasEveryKindOfKey(t *testing.T) {
	set := rules.NewSet(demoRules())
	kinds := map[string]int{}
	for key, traffic := range playAMinute() {
		rule := set.Match(key)
		if rule == nil {
			kinds["without a rule"]++
			continue
		}

		if rule.Limit.IsSet() {
			switch ofLimit := traffic.rate / rule.Limit.PerSecond(); {
			case ofLimit > 2:
				kinds["over its limit"]++
			case ofLimit < 0.5:
				kinds["under its limit"]++
			default:
				t.Errorf("%s has %.2f of its limit, so it may be refused by chance", key, ofLimit)
			}
			continue
		}

		ofThreshold := traffic.rate * rule.Interval.Seconds() / float64(rule.Threshold)
		switch {
		case ofThreshold > 2 && len(traffic.instances) == demoInstances:
			kinds["hot on all instances"]++
		case math.Abs(ofThreshold-0.85) < 0.05:
			kinds["near its threshold"]++
		case ofThreshold < 0.5:
			kinds["cold"]++
		default:
			t.Errorf("%s has %.2f of its threshold, so it may turn hot and cool by chance", key, ofThreshold)
		}
	}

	atLeast := map[string]int{
		"without a rule":       2,
		"over its limit":       1,
		"under its limit":      100,
		"hot on all instances": 3,
		"near its threshold":   1,
		"cold":                 1000,
	}
	for kind, want := range atLeast {
		if kinds[kind] < want {
			t.Errorf("%d keys are %s, want at least %d", kinds[kind], kind, want)
		}
	}
}
