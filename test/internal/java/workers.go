package java

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync/atomic"
	"time"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/proto"
)

// A connection is a place in the list of workers. A dead one keeps its keys until the list
// is read again, as in JD's client when the worker's address has a reverse-DNS name.
type connection struct {
	address string
	socket  net.Conn // nil if the worker could not be reached
	dead    atomic.Bool
}

// route replaces the list of workers.
func (c *Client) route(addresses []string) {
	c.routing.Lock()
	defer c.routing.Unlock()
	if c.t.Context().Err() != nil {
		addresses = nil // A read that the end of the test has overtaken must not connect again.
	}

	kept := map[string]*connection{}
	for _, w := range c.workers {
		if slices.Contains(addresses, w.address) && !w.dead.Load() {
			kept[w.address] = w
		} else if w.socket != nil {
			_ = w.socket.Close()
		}
	}

	c.workers = nil
	for _, address := range slices.Sorted(slices.Values(addresses)) {
		w := kept[address]
		if w == nil {
			w = c.connect(address)
		}
		c.workers = append(c.workers, w)
	}
}

func (c *Client) connect(address string) *connection {
	w := &connection{address: address}
	socket, err := net.Dial("tcp", address)
	if err != nil {
		w.dead.Store(true)
		return w
	}

	w.socket = socket
	c.send(w, proto.NewEnvelope(proto.Type_HELLO, c.config.App))
	c.running.Go(func() { c.read(w) })
	return w
}

// send loses the frame if the connection is dead.
func (c *Client) send(w *connection, e *proto.Envelope) {
	message, err := pb.Marshal(e)
	if c.check(c.t.Context(), err) && !w.dead.Load() {
		_, _ = w.socket.Write(append(message, proto.Delimiter...))
	}
}

// report sends the uses since the last report, each key's to its worker.
func (c *Client) report() {
	c.routing.Lock()
	defer c.routing.Unlock()
	uses := c.takeUses()
	if len(c.workers) == 0 {
		return
	}

	keysFor := map[*connection][]*proto.Key{}
	for key, count := range uses {
		w := c.workers[proto.Shard(key, len(c.workers))]
		keysFor[w] = append(keysFor[w], &proto.Key{
			Id:     new(fmt.Sprintf("%032x", rand.Uint64())),
			Time:   new(time.Now().UnixMilli()),
			Key:    &key,
			Count:  &count,
			App:    &c.config.App,
			Type:   new(proto.KeyType_REDIS_KEY),
			Remove: new(false),
		})
	}
	for w, keys := range keysFor {
		e := proto.NewEnvelope(proto.Type_REPORT, c.config.App)
		e.Keys = keys
		c.send(w, e)
	}
}

func (c *Client) takeUses() map[string]int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	uses := c.uses
	c.uses = map[string]int64{}
	return uses
}

// read acts on a worker's pushes until the connection ends.
func (c *Client) read(w *connection) {
	defer w.dead.Store(true)
	frames := bufio.NewScanner(w.socket)
	frames.Buffer(nil, proto.MaxFrame)
	frames.Split(cutAtFirstDelimiter)

	for frames.Scan() {
		e := new(proto.Envelope)
		err := pb.Unmarshal(frames.Bytes(), e)
		if c.check(c.t.Context(), err) && e.GetType() == proto.Type_PUSH {
			c.applyPushes(e.GetKeys())
		}
	}
}

func cutAtFirstDelimiter(data []byte, _ bool) (advance int, frame []byte, err error) {
	frame, _, found := bytes.Cut(data, []byte(proto.Delimiter))
	if !found {
		return 0, nil, nil
	}
	return len(frame) + len(proto.Delimiter), frame, nil
}

func (c *Client) applyPushes(keys []*proto.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rules == nil {
		return
	}
	for _, k := range keys {
		c.pushes[k.GetKey()]++
		c.apply(k.GetKey(), k.GetRemove())
	}
}
