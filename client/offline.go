package client

import (
	"errors"
	"fmt"
	"time"

	"github.com/hotkey/hotkey/internal/hooks"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// startOffline takes the place of connect for package clienttest, which stands in for etcd and the workers.
func (c *Client) startOffline(test *hooks.Offline) {
	c.offline = true
	c.hot.setRules(rules.NewSet(test.Rules))
	c.loaded.Store(true)

	test.Heat = c.heatOffline
	test.Cool = c.hot.remove
	c.running.Go(c.sweepOffline)
}

// heatOffline does what a push does, and says why if that leaves the key cold.
func (c *Client) heatOffline(key string) error {
	if c.alive.Err() != nil {
		return errors.New("the client is closed")
	}
	if err := proto.CheckKey(key); err != nil {
		return err
	}
	if c.hot.rules.Load().Match(key) == nil {
		return errors.New("no rule matches it; add one, or give its rule prefix: true")
	}

	c.hot.markHot(key, RedisKey, 0, nil, time.Now())
	if !c.Peek(key) {
		return fmt.Errorf("%d keys are hot already; raise Config.MaxHotKeys", c.config.MaxHotKeys)
	}
	return nil
}

// sweepOffline takes the place of the reporter. It cools expired keys, and discards the uses.
func (c *Client) sweepOffline() {
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	for {
		select {
		case <-c.alive.Done():
			return
		case <-sweeps.C:
			c.tally.drain(func([]byte, *sum) {})
			c.hot.sweep(time.Now(), func(string, *hotKey, int64, int64) {})
		}
	}
}
