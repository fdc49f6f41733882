package session

import (
	"bytes"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/buffers"
	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/cluster"
	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A reply is buffered whole only if the proxy must inspect it, and only up to these sizes.
const (
	maxLine     = 4 << 10
	maxTopology = 16 << 20
)

// replies is the state of the direction from Redis to the client.
type replies struct {
	scanner resp.ReplyScanner
	opaque  bool // the bytes are no longer RESP, or need not be

	// These describe the reply being read.
	kind     resp.Type
	paired   bool // it answers the head of the queue
	topology bool
	filling  bool // it is to be cached
	holdUpTo int  // 0 if it is passed on as it arrives
	held     []byte
}

func (s *Session) replyLoop() {
	err := s.redis.ReadEach(func(data []byte, _ time.Time) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.takeReplies(data)
		s.countReplies(len(data))
		s.deliver()
	})
	passOnReset(s.client, err)

	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.queue.head(); p != nil && p.hidden != notHidden {
		s.discardHeld()
	}
	s.release()
	s.deliver()
}

// deliver waits until the client has taken what is ready, so a slow client puts backpressure on Redis.
func (s *Session) deliver() {
	s.charge()
	s.progress.Broadcast()
	s.flushOutput()
	for s.out.writing && !s.closed {
		s.progress.Wait()
	}
}

func (s *Session) takeReplies(data []byte) {
	r := &s.replies
	onlyPushes := true
	for len(data) > 0 && !r.opaque {
		if !r.scanner.Inside() {
			s.beginReply(data)
			if r.opaque {
				break
			}
		}
		onlyPushes = onlyPushes && r.kind == resp.Push

		n, err := r.scanner.Scan(data)
		if err != nil {
			s.stopPairingNow()
			s.release()
			r.opaque = true
			break
		}
		s.takePiece(data[:n])
		s.meter.takePiece(data[:n])
		data = data[n:]
		if !r.scanner.Inside() {
			s.endReply()
		}
	}

	s.out.append(data)
	if s.unpaired != nil {
		s.applyUnpaired(onlyPushes && !r.opaque)
	}
}

// beginReply decides what to do with a reply, from its first bytes.
func (s *Session) beginReply(start []byte) {
	r := &s.replies
	kind := resp.Type(start[0])
	p := s.queue.head()
	r.kind = kind
	r.paired = p != nil && kind != resp.Push
	if p == nil && kind != resp.Push {
		r.opaque = s.stopPairing().replicating
	}

	s.beginMeasuredReply()

	r.topology = s.unpaired != nil && s.unpaired.topologies > 0
	if r.paired {
		r.topology = p.change.kind == commands.Topology
		s.applyPaired(p, start)
	}
	if kind == resp.Push { // such as an invalidation, after which the client reads the key on any connection
		s.handOver()
	}

	r.filling = r.paired && p.fill != nil
	switch {
	case r.topology || (r.paired && p.hidden != notHidden):
		r.holdUpTo = maxTopology
	case r.filling:
		r.holdUpTo = cache.MaxReply
	case kind == resp.Error || (r.paired && kind == resp.Status):
		r.holdUpTo = maxLine
	default:
		r.holdUpTo = 0
	}
}

// applyPaired drops what a command has made stale. Its reply has begun, so it has been carried out.
func (s *Session) applyPaired(p *pending, start []byte) {
	handover := p.effect.handover
	if p.change.kind == commands.Exec {
		s.apply(s.state.transaction)
		handover = s.state.execHandover()
	} else if s.state.inMulti {
		handover = commands.Never
	}

	// Inside MULTI, a write has only been queued. Dropping its keys now as well is harmless.
	if p.effect.reach != commands.Nothing {
		s.apply(p.effect)
	}
	if handover.In(start) {
		s.handOver()
	}
}

func (s *Session) takePiece(piece []byte) {
	r := &s.replies
	length := len(r.held) + len(piece)
	// Under memory pressure, stop buffering a reply that was only to be cached. Other replies must be inspected.
	noRoom := r.filling && length > buffers.Small && s.Buffers.Exhausted()
	if length <= r.holdUpTo && !noRoom {
		r.held = s.Buffers.Append(r.held, piece)
		return
	}
	s.release()
	s.out.append(piece)
}

// release passes on what is held of a reply, and holds no more of it.
func (s *Session) release() {
	r := &s.replies
	s.out.take(r.held)
	r.held = nil
	r.holdUpTo = 0
}

func (s *Session) discardHeld() {
	s.Buffers.Put(s.replies.held)
	s.replies.held = nil
}

func (s *Session) endReply() {
	r := &s.replies
	if len(r.held) > 0 && (r.kind == resp.Error || r.topology) {
		s.rewriteAddresses()
	}

	known := true
	if r.paired {
		known = s.endPaired(s.queue.head())
	}
	s.endMeasuredReply()
	s.release()

	for p := s.queue.head(); p != nil && p.fromMemory != nil; p = s.queue.head() {
		s.out.share(p.fromMemory)
		s.Buffers.Unpin(p.fromMemory)
		s.queue.pop()
	}
	if !known {
		s.stopPairingNow()
	}
}

// endPaired handles the whole reply to p, and says whether the connection's state is still known.
func (s *Session) endPaired(p *pending) (known bool) {
	r := &s.replies
	if p.fill != nil {
		s.finishFill(p.fill)
	}

	known = s.state.update(p, r.kind, r.held)
	if !known && p.change.kind == commands.Topology {
		s.stopPairing().topologies++ // it comes in the reply to EXEC
	}
	if !known && p.change.kind == commands.Unknown {
		s.Cache.DropAll()
		if link := s.Keeper.Link(); link != nil {
			link.ListCommands()
		}
	}

	if p.hidden != notHidden {
		s.takeHidden(p.hidden)
	}
	if s.ending && bytes.HasPrefix(r.held, []byte("-UNBLOCKED")) {
		s.discardHeld()
	}
	s.queue.pop()
	return known
}

func (s *Session) finishFill(fill *cache.Fill) {
	r := &s.replies
	if len(r.held) == 0 || r.kind.IsError() || r.kind == resp.Attribute {
		fill.Finish(nil)
		return
	}
	fill.Finish(r.held)
}

// rewriteAddresses keeps a cluster's client behind the proxy.
func (s *Session) rewriteAddresses() {
	r := &s.replies
	reply, err := resp.Parse(string(r.held))
	if err != nil {
		return
	}

	var changed bool
	if reply.Type == resp.Error {
		reply.Text, changed = cluster.Redirection(reply.Text, s.translate)
	} else {
		changed = cluster.Topology(&reply, s.translate)
	}
	if !changed {
		return
	}

	r.held = s.Buffers.Append(r.held[:0], reply.Append(nil))
	if r.topology && !r.paired && reply.Type != resp.Error {
		s.unpaired.topologies--
	}
}

// translate may block, so it releases s.mu to let the client's commands go on. An unpaired session
// keeps the lock, or the client could be sent replies to writes whose keys have not been dropped yet.
func (s *Session) translate(node cluster.Address) (cluster.Address, bool) {
	if s.unpaired == nil {
		s.mu.Unlock()
		defer s.mu.Lock()
	}
	return s.Translate(node)
}
