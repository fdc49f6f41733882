package cache

import (
	"context"
	"hash/maphash"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/client"
)

const (
	// maxAnnouncements bounds the keys that wait to be sent.
	maxAnnouncements = 16384
	announceSenders  = 8
	announceTimeout  = 10 * time.Second
	// announceAtStop is short, as the application has no Redis until the proxy has ended.
	announceAtStop = 200 * time.Millisecond
	// writeSlots is the size of the table of recent writes. Keys that share a slot only cost a needless invalidation.
	writeSlots = 1 << 16
)

// An Announcer sends writes to the other proxies through the workers, for servers without tracking.
//
// An invalidation is pushed to every instance, so only writes to hot keys are sent. But a key may turn hot on
// another proxy a moment before it does here. So a key that turns hot soon after a write is invalidated then.
type Announcer struct {
	recent time.Duration
	start  time.Time
	seed   maphash.Seed
	// written holds each key's last write as the time since start, or 0 for none. It is indexed by the key's hash.
	written [writeSlots]atomic.Int64

	mu      sync.Mutex
	waiting map[string]bool
	queue   chan string

	sent, failed atomic.Uint64
}

// NewAnnouncer returns an announcer for proxies that serve a reply for up to maxAge.
func NewAnnouncer(maxAge time.Duration) *Announcer {
	return &Announcer{
		recent:  maxAge,
		start:   time.Now(),
		seed:    maphash.MakeSeed(),
		waiting: map[string]bool{},
		queue:   make(chan string, maxAnnouncements),
	}
}

func (a *Announcer) slot(key string) *atomic.Int64 {
	return &a.written[maphash.String(a.seed, key)%writeSlots]
}

// Wrote records a write, and queues an invalidation if the key is hot. It does not block.
func (a *Announcer) Wrote(key string, hotkeys *client.Client) {
	// The time is stored first, so that if the key turns hot meanwhile, either this call or OnChange sends it.
	a.slot(key).Store(int64(time.Since(a.start)))
	if hotkeys.Peek(key) {
		a.enqueue(key)
	}
}

// OnChange queues an invalidation if a recently written key turns hot. It is for client.Config.OnChange.
func (a *Announcer) OnChange(change client.Change) {
	written := time.Duration(a.slot(change.Key).Load())
	if change.Hot && written != 0 && time.Since(a.start)-written < a.recent {
		a.enqueue(change.Key)
	}
}

func (a *Announcer) enqueue(key string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.waiting[key] {
		return
	}
	select {
	case a.queue <- key:
		a.waiting[key] = true
	default:
		a.failed.Add(1)
	}
}

// Run sends until ctx ends, and then tries for a moment to send what is left.
func (a *Announcer) Run(ctx context.Context, hotkeys *client.Client, log *slog.Logger) {
	sending, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(announceAtStop, stop) })()

	var senders sync.WaitGroup
	for range announceSenders {
		senders.Go(func() {
			for ctx.Err() == nil || len(a.queue) > 0 {
				select {
				case key := <-a.queue:
					a.send(sending, key, hotkeys, log)
				case <-ctx.Done():
				}
			}
		})
	}
	senders.Wait()
}

func (a *Announcer) send(ctx context.Context, key string, hotkeys *client.Client, log *slog.Logger) {
	a.mu.Lock()
	delete(a.waiting, key) // a write from now on needs an invalidation of its own
	a.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, announceTimeout)
	defer cancel()
	if err := hotkeys.Invalidate(ctx, key); err != nil {
		a.failed.Add(1)
		log.Warn("cannot send a write through the workers, so other proxies see it only after --max-age", "error", err)
		return
	}
	a.sent.Add(1)
}

// Counts returns how many invalidations have been confirmed, and how many failed or found no room.
func (a *Announcer) Counts() (sent, failed uint64) { return a.sent.Load(), a.failed.Load() }
