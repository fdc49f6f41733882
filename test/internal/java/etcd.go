package java

import (
	"context"
	"encoding/json"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

const removalMark = "#[DELETE]#"

func (c *Client) pinsPrefix() string { return "/jd/hotkeys/" + c.config.App + "/" }

// Remove cools key here, and in the other instances through etcd.
func (c *Client) Remove(key string) {
	c.t.Helper()
	c.mu.Lock()
	delete(c.hot, key)
	c.mu.Unlock()

	ctx := c.t.Context()
	lease, err := c.etcd.Client.Grant(ctx, 1)
	testkit.Must(c.t, err)
	_, err = c.etcd.Client.Put(ctx, c.pinsPrefix()+key, removalMark, clientv3.WithLease(lease.ID))
	testkit.Must(c.t, err)
	c.etcd.Delete(c.pinsPrefix() + key)
}

// followEtcd loads the rules and the pins, and then watches the pins until ctx ends.
func (c *Client) followEtcd(ctx context.Context) {
	select {
	case <-ctx.Done():
		return
	case <-time.After(c.config.RulesDelay):
	}
	revision, err := c.load(ctx)
	if !c.check(ctx, err) || c.config.NoWatch {
		return
	}

	changes := c.etcd.Client.Watch(ctx, c.pinsPrefix(), clientv3.WithPrefix(), clientv3.WithRev(revision+1))
	for change := range changes {
		if len(change.Events) > 0 {
			c.applyEvent(change.Events[0])
		}
	}
}

// load returns the revision at which it has read the pins.
func (c *Client) load(ctx context.Context) (revision int64, err error) {
	stored, err := c.etcd.Client.Get(ctx, "/jd/rules/"+c.config.App)
	if err != nil {
		return 0, err
	}
	var list []rules.Rule
	if len(stored.Kvs) > 0 {
		if list, err = parseRules(stored.Kvs[0].Value); err != nil {
			return 0, err
		}
	}
	pins, err := c.etcd.Client.Get(ctx, c.pinsPrefix(), clientv3.WithPrefix())
	if err != nil {
		return 0, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.rules = rules.NewSet(list)
	for _, pin := range pins.Kvs {
		c.apply(strings.TrimPrefix(string(pin.Key), c.pinsPrefix()), false)
	}
	return pins.Header.Revision, nil
}

// parseRules reads only the fields that Java knows, so it takes a stand-in for the rule that it seems to be.
func parseRules(stored []byte) (list []rules.Rule, err error) {
	var entries []struct {
		Key                           string
		Prefix                        bool
		Interval, Threshold, Duration int32
	}
	if err := json.Unmarshal(stored, &entries); err != nil {
		return nil, err
	}
	for _, e := range entries {
		list = append(list, rules.Rule{Key: e.Key, Prefix: e.Prefix, Duration: time.Duration(e.Duration) * time.Second})
	}
	return list, nil
}

func (c *Client) applyEvent(event *clientv3.Event) {
	if string(event.Kv.Value) == removalMark {
		return // The deletion that follows cools the key.
	}
	key := strings.TrimPrefix(string(event.Kv.Key), c.pinsPrefix())

	c.mu.Lock()
	defer c.mu.Unlock()
	c.apply(key, event.Type == clientv3.EventTypeDelete)
}

// ReadWorkers reads the list of workers now, connects to the new ones, and leaves those that are gone.
func (c *Client) ReadWorkers() {
	ctx := c.t.Context()
	var addresses []string
	for _, group := range []string{c.config.App, "default"} {
		listed, err := c.etcd.Client.Get(ctx, "/jd/workers/"+group, clientv3.WithPrefix())
		if !c.check(ctx, err) {
			return
		}
		for _, listing := range listed.Kvs {
			addresses = append(addresses, string(listing.Value))
		}
		if len(addresses) > 0 {
			break
		}
	}
	c.route(addresses)
}
