package console

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/proto"
)

const (
	maxFeeds = 1024
	// Workers ping at least every 30 s.
	feedSilence = 2 * time.Minute
)

// receive reads the workers' feeds until ctx ends.
func (c *Console) receive(ctx context.Context) {
	var feeds sync.WaitGroup
	defer feeds.Wait()
	context.AfterFunc(ctx, func() { _ = c.feed.Close() })
	places := make(chan struct{}, maxFeeds)
	c.feed.Each(func(conn net.Conn) {
		select {
		case places <- struct{}{}:
		default:
			c.log.Warn("refused a feed: there are too many", "peer", conn.RemoteAddr().String())
			_ = conn.Close()
			return
		}
		feeds.Go(func() {
			defer func() { _ = conn.Close(); <-places }()
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			if err := c.readFeed(conn); !errors.Is(err, io.EOF) && ctx.Err() == nil {
				c.log.Warn("closed a feed", "peer", conn.RemoteAddr().String(), "error", err)
			}
		})
	}, func(err error) { c.log.Warn("cannot accept a feed", "error", err) })
}

func (c *Console) readFeed(conn net.Conn) error {
	for messages := feed.NewReader(conn); ; {
		_ = conn.SetDeadline(time.Now().Add(feedSilence))
		m, err := messages.Read()
		if err == nil && m.Type == feed.Ping {
			_, err = conn.Write(feed.Message{Type: feed.Pong}.Encode())
		}
		if err != nil {
			return err
		}
		c.take(m.Keys, time.Now())
	}
}

func (c *Console) take(keys []feed.Key, now time.Time) {
	detections := make([]store.Detection, 0, len(keys))
	for _, k := range keys {
		// JD's workers also push keys without a rule, which no client takes up.
		rule := c.mirror.rulesOf(k.App).Match(k.Key)
		if rule == nil || len(k.Key) > proto.MaxKey {
			continue
		}
		if k.Remove {
			c.hot.remove(k.App, k.Key)
			continue
		}
		d := store.Detection{Time: time.UnixMilli(k.Time).UTC(), App: k.App, Rule: rule.Key, Key: k.Key, Type: proto.KeyType(proto.KeyType_value[k.Type]).String(), Count: k.Count.Value}
		if d.Time.After(now) || now.Sub(d.Time) > 24*time.Hour { // a wrong clock
			d.Time = now.UTC()
		}
		c.hot.add(d, rule.Duration)
		detections = append(detections, d)
	}
	c.recorder.add(detections)
}

// recallHotKeys finds, after a restart, the keys that are still hot.
func (c *Console) recallHotKeys(ctx context.Context) {
	recent, err := c.store.Search(ctx, store.Filter{Apps: func(string) bool { return true }, From: time.Now().Add(-time.Hour)}, 50_000)
	if err != nil && ctx.Err() == nil {
		c.log.Error("cannot read the history", "error", err)
	}
	for _, d := range recent {
		if rule := c.mirror.rulesOf(d.App).Match(d.Key); rule != nil && time.Since(d.Time) < rule.Duration {
			c.hot.add(d, rule.Duration)
		}
	}
}
