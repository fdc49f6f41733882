package proxy_test

import (
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
)

// beginStop asks the proxy to stop, and returns once it says that it is stopping.
func (p *running) beginStop() {
	p.t.Helper()
	go p.stop()
	p.log.Await(p.t, "serving until")
	if status, _ := testkit.Get(p.t, "http://"+p.HTTPAddress()+"/readyz"); status != http.StatusServiceUnavailable {
		p.t.Errorf("/readyz gives %d while stopping", status)
	}
}

func TestOthersAreServedWhileAStopWaitsForSlowClients(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: redis.URL(), DrainTimeout: time.Hour})
	idle, transaction, halfSent := p.dial(), p.dial(), p.dial()
	idle.expect("PING", "+PONG")
	transaction.expect("MULTI", ok)
	halfSent.write(encode("PING") + "*1\r\n$4\r\nPI")
	halfSent.read()

	p.beginStop()
	idle.expect("PING", "+PONG")
	transaction.send("RPUSH list x", "EXEC")
	got := transaction.read() + transaction.read()
	p.dial().expect("LLEN list", ":1")
	halfSent.write("NG\r\n")

	got += transaction.rest() + halfSent.rest() + idle.rest()
	if want := "+QUEUED\r\n*1\r\n:1\r\n+PONG\r\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// With an hour to drain, the test ends only if no blocked command is waited for.
func TestBlockedClientsDoNotHoldUpAStop(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]string{
		"with CLIENT UNBLOCK": nil,
		"without it":          {"--user", "default", "on", "nopass", "~*", "&*", "+@all", "-client|unblock"},
	} {
		t.Run(name, func(t *testing.T) {
			redis := testkit.StartRedis(t, options...)
			p := start(t, startEtcd(t), proxy.Config{Redis: redis.URL(), DrainTimeout: time.Hour})
			direct := dial(t, redis.Address)

			var clients []*conn
			for _, commands := range [][]string{
				{"BLPOP jobs 0"},
				{"XREAD BLOCK 0 STREAMS events $"},
				{"BLPOP lock 0", "SET guarded 1"},
				{"CLIENT REPLY OFF", "BLPOP jobs 0"},
			} {
				c := p.dial()
				c.send(commands...)
				clients = append(clients, c)
			}
			direct.await("INFO clients", "blocked_clients:4")

			go p.stop()
			for i, c := range clients {
				if got := c.rest(); got != "" {
					t.Errorf("client %d got %q", i, got)
				}
			}
			direct.expect("EXISTS guarded", ":0")
			direct.expect("RPUSH jobs x", ":1")
			direct.expect("LLEN jobs", ":1")
		})
	}
}

func TestAStopWaitsForASilentServerWhileItStillListens(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: redis.URL(), DrainTimeout: time.Hour})
	direct, consumer := dial(t, redis.Address), p.dial()
	consumer.send("BLPOP jobs 0")
	direct.await("INFO clients", "blocked_clients:1")

	redis.Signal(syscall.SIGSTOP)
	direct.send("RPUSH jobs job")
	p.beginStop()
	late := p.dial()
	late.send("PING")
	testkit.Eventually(t, "the proxy has relayed the new client's command", func() bool { return p.metric("commands_total") == 2 })
	redis.Signal(syscall.SIGCONT)
	if got := consumer.rest() + late.rest(); !strings.HasSuffix(got, bulk("job")+"+PONG\r\n") {
		t.Errorf("got %q", got)
	}
}

// Redis is frozen, so that it finds the stop and a new element in one turn of its loop.
func TestAnElementThatArrivesWithTheStopIsNotLost(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: redis.URL(), DrainTimeout: time.Hour})
	direct, consumer, idle, transaction := dial(t, redis.Address), p.dial(), p.dial(), p.dial()
	transaction.expect("MULTI", ok)
	idle.expect("PING", "+PONG")
	consumer.send("SELECT 0", "BLPOP jobs 0")
	consumer.read()
	direct.await("INFO clients", "blocked_clients:1")

	// Redis answers the proxy's ping. It is frozen before the transaction lets the stop go on.
	pings := direct.calls("ping")
	go p.stop()
	testkit.Eventually(t, "the proxy has pinged", func() bool { return direct.calls("ping") > pings })
	redis.Signal(syscall.SIGSTOP)
	testkit.Must(t, transaction.Conn.(*net.TCPConn).SetLinger(0))
	testkit.Must(t, transaction.Close())
	idle.rest()
	direct.send("RPUSH jobs job")
	early, _ := consumer.tryRead(time.Second) // longer than the proxy waits for clients
	redis.Signal(syscall.SIGCONT)
	direct.read()

	delivered := strings.Count(early+consumer.rest(), bulk("job"))
	if left := direct.value("LLEN jobs").Int(); delivered+left != 1 {
		t.Errorf("%d jobs were delivered and %d are left", delivered, left)
	}
}

func TestAStopAnswersEveryCommandThatItHasSent(t *testing.T) {
	t.Parallel()
	increment := encode("INCR n")
	for name, piece := range map[string]string{
		"a client that always has commands under way": increment,
		"one whose writes end inside a command":       increment[5:] + increment[:5],
	} {
		t.Run(name, func(t *testing.T) {
			redis := testkit.StartRedis(t)
			line := startDelayLine(t, redis.Address)
			line.delayAtRandom(rand.New(rand.NewPCG(1, 1)))
			p := start(t, startEtcd(t), proxy.Config{Redis: line.address, DrainTimeout: time.Hour})

			c := p.dial()
			if piece != increment {
				c.write(increment[:5])
			}
			go func() {
				for ; ; time.Sleep(200 * time.Microsecond) {
					if _, err := c.Write([]byte(piece)); err != nil {
						return
					}
				}
			}()
			c.read()
			go p.stop()
			answered := 1 + strings.Count(c.rest(), ":")
			dial(t, redis.Address).expect("GET n", bulk(strconv.Itoa(answered)))
		})
	}
}

func TestBusyConsumersLoseNoElementInAStop(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	etcd := startEtcd(t)
	direct := dial(t, redis.Address)
	pushed, delivered := 0, make([]int, 10)

	for range 5 {
		p := start(t, etcd, proxy.Config{Redis: redis.URL(), DrainTimeout: time.Hour})
		var consumers sync.WaitGroup
		for i := range delivered {
			c := p.dial()
			c.expect("PING", "+PONG")
			consumers.Go(func() {
				for {
					_, _ = c.Write([]byte(encode("BLPOP jobs 0"))) // a failure shows in the read
					if reply, err := c.tryRead(testkit.Timeout); err != nil || !strings.HasSuffix(reply, bulk("job")) {
						return
					}
					delivered[i]++
				}
			})
		}

		stopped := make(chan struct{})
		for n := 0; !isClosed(stopped); n++ {
			direct.expect("RPUSH jobs job", ":")
			pushed++
			if n == 100 {
				go func() {
					p.stop()
					consumers.Wait()
					close(stopped)
				}()
			}
		}
		pushed -= direct.value("LLEN jobs").Int()
		direct.do("DEL jobs")
	}

	for _, n := range delivered {
		pushed -= n
	}
	if pushed != 0 {
		t.Errorf("%d jobs were lost", pushed)
	}
}

func isClosed(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}
