package rank

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	// maxSenders bounds the connections that are told apart. Each costs a tracked key 8 bytes.
	maxSenders = 4096
	// Uses are counted by sender in this period and the last.
	senderPeriod = 5 * time.Second
)

// A Sender is a connection's number within its Table, from 1 on. Zero stands for any beyond maxSenders.
type Sender int32

// senders hands out those numbers, as low as it can.
type senders struct {
	names     []string // by number, less one
	free      []Sender
	leaving   [2][]Sender // those that closed in this period and in the last; counts may still name them
	periodEnd time.Duration
}

// AddSender returns the number for a new connection.
func (t *Table) AddSender(name string) Sender {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.senders
	if last := len(s.free) - 1; last >= 0 {
		sender := s.free[last]
		s.free = s.free[:last]
		s.names[sender-1] = name
		return sender
	}
	if len(s.names) == maxSenders {
		return 0
	}
	s.names = append(s.names, name)
	return Sender(len(s.names))
}

// RemoveSender frees a number, once the connection's uses have been forgotten.
func (t *Table) RemoveSender(sender Sender) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if sender != 0 {
		t.senders.leaving[0] = append(t.senders.leaving[0], sender)
	}
}

// tick says whether a new period begins.
func (s *senders) tick(now time.Duration) bool {
	if now < s.periodEnd {
		return false
	}
	s.periodEnd = now + senderPeriod
	s.free = append(s.free, s.leaving[1]...)
	s.leaving = [2][]Sender{nil, s.leaving[0]}
	return true
}

// senderCounts is a key's uses by Sender, in this period and in the last.
type senderCounts [][2]float32

func (c *senderCounts) add(sender Sender, uses float64) {
	if missing := int(sender) + 1 - len(*c); missing > 0 {
		*c = append(*c, make(senderCounts, missing)...)
	}
	(*c)[sender][0] += float32(uses)
}

func (c senderCounts) nextPeriod() {
	for i := range c {
		c[i] = [2]float32{0, c[i][0]}
	}
}

func (c senderCounts) instances() (n int32) {
	for _, uses := range c {
		if uses[0]+uses[1] > 0 {
			n++
		}
	}
	return n
}

// busiest divides a key's rate among its senders, and returns the limit with the largest parts.
func (s *senders) busiest(c senderCounts, rate float64, limit int) (list []*proto.Sender) {
	var total float64
	var leaders []Sender // the busiest first
	for i := range c {
		uses := c.of(Sender(i))
		total += uses
		place := len(leaders)
		for place > 0 && c.of(leaders[place-1]) < uses {
			place--
		}
		if uses > 0 && place < limit {
			leaders = slices.Insert(leaders[:min(len(leaders), limit-1)], place, Sender(i))
		}
	}

	for _, sender := range leaders {
		list = append(list, &proto.Sender{Name: new(s.name(sender)), Rate: new(rate * c.of(sender) / total)})
	}
	return list
}

func (c senderCounts) of(sender Sender) float64 { return float64(c[sender][0] + c[sender][1]) }

func (s *senders) name(sender Sender) string {
	if sender == 0 {
		return "(others)"
	}
	return s.names[sender-1]
}
