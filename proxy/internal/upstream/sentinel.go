package upstream

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
)

const (
	askSentinelEvery = 500 * time.Millisecond
	// opinionLasts is how long a sentinel's last answer counts after the sentinel goes
	// silent. If it has led a failover, the other sentinels have that long to learn of
	// the failover, and meanwhile cannot send the proxy back to the old master.
	opinionLasts = 30 * time.Second
)

// An opinion is one sentinel's latest answer on where the master is.
type opinion struct {
	address string
	epoch   int // each failover has a higher one
	heard   time.Time
}

// FollowMaster polls all sentinels for the named master until ctx ends. It calls
// moved with the master's first address and with each change, never concurrently.
func FollowMaster(ctx context.Context, sentinels []Server, name string, moved func(address string), log *slog.Logger) {
	var (
		mu       sync.Mutex
		opinions = make([]opinion, len(sentinels))
		master   string
		askers   sync.WaitGroup
	)
	for i, sentinel := range sentinels {
		record := func(o opinion) {
			mu.Lock()
			defer mu.Unlock()
			opinions[i] = o
			if address := chooseMaster(opinions, master, o.heard); address != master {
				master = address
				moved(address)
			}
		}
		askers.Go(func() { keepAsking(ctx, sentinel, name, record, log) })
	}
	askers.Wait()
}

// chooseMaster believes the highest epoch, so a sentinel that has missed a failover does no harm.
func chooseMaster(opinions []opinion, current string, now time.Time) string {
	best := opinion{address: current, epoch: -1}
	for _, o := range opinions {
		better := o.epoch > best.epoch || (o.epoch == best.epoch && o.address == current)
		if better && now.Sub(o.heard) < opinionLasts {
			best = o
		}
	}
	return best.address
}

func keepAsking(ctx context.Context, sentinel Server, name string, record func(opinion), log *slog.Logger) {
	warned := false
	for {
		conn, err := sentinel.Open(ctx)
		if err == nil {
			err = poll(ctx, conn, name, func(o opinion) {
				warned = false
				record(o)
			})
			conn.Close()
		}

		if !warned && ctx.Err() == nil {
			log.Warn("cannot ask a sentinel for the master", "sentinel", sentinel.Address, "error", err)
			warned = true
		}
		if pace.Sleep(ctx, askSentinelEvery) != nil {
			return
		}
	}
}

func poll(ctx context.Context, conn *Conn, name string, record func(opinion)) error {
	for {
		state, err := conn.Ask("SENTINEL", "MASTER", name)
		if err != nil {
			return fmt.Errorf("%w; check --sentinel and --sentinel-master", err)
		}
		// During a failover, the state has the new epoch but still the old address.
		address, err := conn.Ask("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)
		if err != nil {
			return err
		}

		if len(address.Items) == 2 {
			record(opinion{
				address: net.JoinHostPort(address.Items[0].Text, address.Items[1].Text),
				epoch:   state.Field("config-epoch").Int(),
				heard:   time.Now(),
			})
		}
		if pace.Sleep(ctx, askSentinelEvery) != nil {
			return ctx.Err()
		}
	}
}
