package session

import (
	"slices"

	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A session always counts its uses, writes and bytes. While someone is looking, it also offers each
// command for the sample of the traffic, once its reply has come. Nothing here changes what is relayed.

const (
	// maxMeasured bounds the memory of the commands that wait for their replies. The replies of
	// further ones count for the node, but for no key.
	maxMeasured  = 1 << 20
	measuredSize = 64
)

// A measured is a command, for the sample.
type measured struct {
	number uint64 // as in queue.relayed
	keys   []string
	bytes  int
	writes bool
	isExec bool
}

func (m *measured) size() int { return measuredSize + keysSize(m.keys) }

// A meter is the state of a session's measuring.
type meter struct {
	observed            bool  // as of the last read from the client
	uses, writes, bytes int64 // not yet counted

	waiting     []measured // for their replies, in order
	transaction []measured // for the reply to EXEC
	size        int        // of both

	answering bool // the reply being read is that of waiting[0]
	reply     resp.Divider
	assigned  int // the bytes of this read from Redis that have gone to some command
}

// measureRelayed takes the command that has just been queued for Redis.
func (s *Session) measureRelayed(info *commands.Command) {
	m, r := &s.meter, &s.requests
	writes := info.Reach != commands.Nothing
	m.uses += int64(len(r.keys))
	if writes {
		m.writes += int64(len(r.keys))
	}
	if !m.observed {
		return
	}

	command := measured{number: s.queue.relayed, keys: r.keys, bytes: r.size, writes: writes, isExec: info.Kind == commands.Exec}
	if s.unpaired != nil || m.size+command.size() > s.Buffers.Limit(maxMeasured) {
		s.observeEvenly(command, 0)
		return
	}
	command.keys = slices.Clone(r.keys)
	m.waiting = append(m.waiting, command)
	m.size += command.size()
}

// measureServed takes copies of the command just read, which were all answered with a stored reply.
func (s *Session) measureServed(reply []byte, copies int64) {
	m, r := &s.meter, &s.requests
	m.uses += copies * int64(len(r.keys))
	m.bytes += copies * int64(len(reply))
	if !m.observed {
		return
	}

	divider := resp.NewDivider(len(r.keys))
	divider.Add(reply)
	for i, size := range divider.Parts() {
		load := useOf(r.size/len(r.keys), size)
		if !r.waited { // as for Cache.CountHits
			load.Served = 1
		}
		s.Traffic.Observe(r.keys[i], s.Node, load.Times(float64(copies)))
	}
}

// countTraffic ends a read of so many bytes from the client.
func (s *Session) countTraffic(received int) {
	m := &s.meter
	s.Traffic.CountBytes(m.bytes + int64(received))
	if m.uses > 0 {
		s.Traffic.CountProxied(m.uses, m.writes)
	}
	m.uses, m.writes, m.bytes = 0, 0, 0
}

// beginMeasuredReply is called at the start of each reply from Redis.
func (s *Session) beginMeasuredReply() {
	m := &s.meter
	m.answering = len(m.waiting) > 0 && s.replies.paired && m.waiting[0].number == s.queue.answered+1
	switch {
	case !m.answering:
	case m.waiting[0].isExec:
		m.reply = resp.NewDivider(max(1, len(m.transaction)))
	default:
		m.reply = resp.NewDivider(max(1, len(m.waiting[0].keys)))
	}
}

func (m *meter) takePiece(piece []byte) {
	if m.answering {
		m.reply.Add(piece)
		m.assigned += len(piece)
	}
}

// endMeasuredReply is called at the end of each reply, once the connection's state has followed it.
func (s *Session) endMeasuredReply() {
	m := &s.meter
	if m.answering {
		m.answering = false
		command := m.waiting[0]
		m.waiting[0] = measured{}
		m.waiting = m.waiting[1:]
		s.observeAnswered(command)
		m.reply = resp.Divider{}
	}
	if len(m.transaction) > 0 && !s.state.inMulti {
		s.observeUnanswered(&m.transaction)
	}
}

func (s *Session) observeAnswered(command measured) {
	m := &s.meter
	if s.state.inMulti && string(s.replies.held) == queuedReply {
		command.bytes += len(queuedReply)
		m.transaction = append(m.transaction, command)
		return
	}

	m.size -= command.size()
	switch {
	case command.isExec && len(m.transaction) > 0:
		for i, size := range m.reply.Parts() {
			m.size -= m.transaction[i].size()
			s.observeEvenly(m.transaction[i], size)
		}
		m.transaction = nil
		s.observeEvenly(command, 0)
	case len(command.keys) > 1:
		for i, size := range m.reply.Parts() {
			s.observeKey(&command, i, size)
		}
	default:
		s.observeEvenly(command, m.reply.Total())
	}
}

// countReplies ends a read of so many bytes from Redis.
func (s *Session) countReplies(received int) {
	m := &s.meter
	s.Traffic.CountBytes(int64(received))
	if keyless := received - m.assigned; keyless > 0 && s.Traffic.Observed() { // such as a subscriber's messages
		s.Traffic.Observe("", s.Node, traffic.Load{Bytes: traffic.Count{Sum: float64(keyless)}})
	}
	m.assigned = 0
}

// stopMeasuring offers the commands whose replies will never be known.
func (s *Session) stopMeasuring() {
	s.meter.answering = false
	s.observeUnanswered(&s.meter.waiting)
	s.observeUnanswered(&s.meter.transaction)
}

func (s *Session) observeUnanswered(list *[]measured) {
	for _, command := range *list {
		s.meter.size -= command.size()
		s.observeEvenly(command, 0)
	}
	*list = nil
}

// observeEvenly offers a command, and gives each of its keys the same part of the reply.
func (s *Session) observeEvenly(command measured, replyBytes int) {
	if len(command.keys) == 0 {
		bytes := traffic.Count{Sum: float64(command.bytes + replyBytes)}
		s.Traffic.Observe("", s.Node, traffic.Load{Bytes: bytes, Largest: float64(replyBytes)})
	}
	for i := range command.keys {
		s.observeKey(&command, i, replyBytes/len(command.keys))
	}
}

func (s *Session) observeKey(command *measured, i, replyBytes int) {
	load := useOf(command.bytes/len(command.keys), replyBytes)
	if command.writes {
		load.Writes.Sum = 1
	}
	s.Traffic.Observe(command.keys[i], s.Node, load)
}

// useOf returns the load of one use of a key through the proxy.
func useOf(commandBytes, replyBytes int) traffic.Load {
	return traffic.Load{
		Uses:    traffic.Count{Sum: 1},
		Bytes:   traffic.Count{Sum: float64(commandBytes + replyBytes)},
		Proxied: 1,
		Largest: float64(replyBytes),
	}
}
