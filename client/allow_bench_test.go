package client_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/go-redis/redis_rate/v10"
	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

const benchLimit = 100 // a second

// A limiter makes one instance's means of limiting a key.
type limiter struct {
	name        string
	newInstance func() (allow func(key string) bool)
}

// startLimiters returns hotkey with a real worker, redis_rate with a real Redis, and x/time/rate, which knows only one key on one instance.
func startLimiters(b *testing.B) []limiter {
	list, err := rules.Parse(fmt.Appendf(nil, `[{match: "ip___*", limit: %d/s}]`, benchLimit))
	testkit.Must(b, err)
	s := openShop(b, 0)
	s.etcd.Put("/jd/rules/shop", string(rules.Marshal(list)))
	cluster.Start(b, s.etcd, worker.Config{Limits: worker.Limits{Loops: 1}})
	server := testkit.StartRedis(b)

	hotkey := func() func(string) bool {
		in := s.instance(client.Config{})
		return func(key string) bool {
			ok, _ := in.Allow(key)
			return ok
		}
	}
	redisRate := func() func(string) bool {
		conn := redis.NewClient(&redis.Options{Addr: server.Address})
		b.Cleanup(func() { _ = conn.Close() })
		limiter := redis_rate.NewLimiter(conn)
		return func(key string) bool {
			result, err := limiter.Allow(context.Background(), key, redis_rate.PerSecond(benchLimit))
			return err == nil && result.Allowed > 0
		}
	}
	timeRate := func() func(string) bool {
		limiter := rate.NewLimiter(benchLimit, benchLimit)
		return func(string) bool { return limiter.Allow() }
	}
	return []limiter{{"hotkey", hotkey}, {"redis_rate", redisRate}, {"x_time_rate", timeRate}}
}

// BenchmarkAllow has the keys of BenchmarkIsHot: one that floods, and 100,000 that are drawn beforehand.
func BenchmarkAllow(b *testing.B) {
	key := drawKeys("ip___")
	for _, l := range startLimiters(b) {
		allow := l.newInstance()
		b.Run(l.name+"/one", func(b *testing.B) {
			for b.Loop() {
				allow("ip___the_flood")
			}
		})
		b.Run(l.name+"/many", func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				allow(key(i))
			}
		})
	}
}

// BenchmarkLimitAccuracy floods 20 instances with 20 times the limit. An op is 10 s of that, once it has settled.
func BenchmarkLimitAccuracy(b *testing.B) {
	const instances, perSecond = 20, 20 * benchLimit
	for _, l := range startLimiters(b) {
		b.Run(l.name, func(b *testing.B) {
			var fleet []func(string) bool
			for range instances {
				fleet = append(fleet, l.newInstance())
			}
			flood := func(length time.Duration) (admitted int) {
				start := time.Now()
				for n := 0; time.Since(start) < length; time.Sleep(time.Millisecond) {
					for ; n < int(time.Since(start).Seconds()*perSecond); n++ {
						if fleet[n%instances]("ip___the_flood") {
							admitted++
						}
					}
				}
				return admitted
			}

			first := flood(time.Second)
			flood(5 * time.Second)
			admitted := 0
			for b.Loop() {
				admitted += flood(10 * time.Second)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(first)/benchLimit, "first-second/limit")
			b.ReportMetric(float64(admitted)/float64(b.N)/10/benchLimit, "settled/limit")
		})
	}
}
