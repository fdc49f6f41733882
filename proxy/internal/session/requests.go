package session

import (
	"errors"
	"hash/maphash"
	"io"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
	"github.com/hotkey/hotkey/proxy/internal/socket"
)

// maxRequest is the longest command that can be answered from memory. A shorter
// one is held back until it is whole, and a longer one is relayed as it arrives.
const maxRequest = 16 << 10

// keptKeys and keptID bound the buffers that a session keeps for reuse between commands.
const (
	keptKeys = 128
	keptID   = 1 << 10
)

// requests is the state of the direction from the client to Redis.
type requests struct {
	scanner   resp.CommandScanner
	malformed bool // so the rest is relayed unread
	lastCall  bool // a drain takes no more commands from the next boundary on

	// unsent is the bytes for Redis. Those from start on are of the command being read.
	unsent []byte
	start  int
	split  bool // part of that command has been sent
	ended  bool // the client sends no more
	failed bool // Redis takes no more

	size      int      // of that command so far, in bytes
	keys      []string // of that command
	id        []byte   // a buffer for cache.Read.ID
	following []byte   // what has arrived behind that command, while the cache is consulted
	waited    bool     // that command has waited for Redis

	// These are set for each read from the client.
	now       time.Time
	handovers cache.Handovers
	waits     int

	lastSent      time.Time
	afterPreface  bool   // the last command applies to the next, so that one must be the next that Redis sees
	inTransaction bool   // as the client sees it, which may be ahead of Redis
	transactions  uint64 // how many it has begun

	// Commands are numbered as they are relayed. A read is not answered from memory
	// until Redis has answered the commands with these numbers.
	lastFence   uint64     // for every read
	lastWrite   uint64     // for all but relaxed reads
	lastWriteTo [64]uint64 // for relaxed reads, by the hash of the key
	seed        maphash.Seed
	// lastDoubt is the last command that may start a transaction or end pairing.
	lastDoubt uint64

	served, confirmed, relayed uint64 // not yet added to Counts
	hits                       int64  // the keys of the served commands, not yet counted by the cache
}

func (r *requests) lastWriteOf(key string) *uint64 {
	return &r.lastWriteTo[maphash.String(r.seed, key)%uint64(len(r.lastWriteTo))]
}

func (s *Session) requestLoop() {
	s.requests.seed = maphash.MakeSeed()
	err := s.client.ReadEach(s.takeRequests)
	if errors.Is(err, socket.ErrStopped) {
		err = s.drain()
	}

	if errors.Is(err, io.EOF) {
		s.endRequests()
		return
	}
	passOnReset(s.redis, err)
	s.close()
}

// endRequests passes the client's end of file on. Redis then answers what it has, and closes.
func (s *Session) endRequests() {
	s.mu.Lock()
	s.requests.ended = true
	s.requests.start = len(s.requests.unsent)
	s.flush()
	s.mu.Unlock()
	s.redis.CloseWrite()
}

func (s *Session) takeRequests(data []byte, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.requests
	r.now = now
	r.handovers = s.Cache.Handovers()
	r.waits = 0
	r.scanner.Frugal = s.Buffers.Tight()
	s.meter.observed = s.Traffic.Observed()
	received := len(data)

	for len(data) > 0 && !r.malformed {
		if r.lastCall && !s.halfSent() {
			s.ending = true
			data = nil
			break
		}
		n, err := r.scanner.Scan(data)
		r.unsent = s.Buffers.Append(r.unsent, data[:n])
		r.size += n
		data = data[n:]
		if err != nil {
			s.giveUpOnRequests()
		} else if !r.scanner.Inside() {
			data = s.takeCommand(r.scanner.Command(), data)
			r.start = len(r.unsent)
			r.size = 0
			r.split = false
		}
	}

	r.unsent = s.Buffers.Append(r.unsent, data)
	tooLong := int64(len(r.unsent)-r.start)+r.scanner.Owed() > maxRequest
	if r.malformed || r.split || tooLong {
		r.start = len(r.unsent)
		r.split = true
	}
	s.addCounts()
	s.countTraffic(received)
	r.trim()
	s.flush()
}

// trim frees what a large command has left behind, as the connection may now be idle for long.
func (r *requests) trim() {
	r.scanner.Trim()
	if cap(r.keys) > keptKeys {
		r.keys = nil
	}
	if cap(r.id) > keptID {
		r.id = nil
	}
}

// giveUpOnRequests relays malformed input to Redis, which has its own errors for
// it. If Redis accepts the input instead, it may write any key.
func (s *Session) giveUpOnRequests() {
	s.requests.malformed = true
	s.stopPairing().add(effect{reach: commands.AnyKeys})
}

func (s *Session) addCounts() {
	r := &s.requests
	if r.served > 0 {
		s.Counts.Served.Add(r.served)
		s.Cache.CountHits(r.hits)
	}
	if r.confirmed > 0 {
		s.Counts.Confirmed.Add(r.confirmed)
	}
	if r.relayed > 0 {
		s.Counts.Relayed.Add(r.relayed)
	}
	r.served, r.confirmed, r.relayed, r.hits = 0, 0, 0, 0
}

// takeCommand answers a whole command from memory, or prepares for Redis's reply to it.
// It is given the bytes that follow the command, and returns those that are still to be read.
func (s *Session) takeCommand(command *resp.Command, following []byte) []byte {
	r := &s.requests
	if len(command.Args) == 0 {
		return following
	}
	var read cache.Read
	s.describe(command, &read)
	info := read.Command.Info

	p := pending{blocks: info.Blocks && !r.inTransaction}
	if info.Cacheable {
		r.waited = false
		r.following = following
		reply, fill := s.consultCache(command, &read)
		r.following = nil
		if reply != nil {
			return s.serve(&read, reply, following)
		}
		p.fill = fill
	}
	s.identity.blocks = s.identity.blocks || p.blocks
	if s.identity.blocks {
		s.prepareRelease()
	}

	s.Cache.CountRelayed(r.keys)
	r.relayed++
	p.change = changeOf(info.Kind, command)
	p.effect = effectOf(info, command, r.keys)
	s.expect(p)
	s.measureRelayed(info)
	s.noteRelayed(info, p.effect)
	return following
}

// describe finds what the command just scanned is, and its keys, for read and for s.requests.keys.
func (s *Session) describe(command *resp.Command, read *cache.Read) {
	r := &s.requests
	table := s.Keeper.Commands()
	if !r.split { // the end of a long command may look like a whole command
		read.Recalled = s.Cache.Recall(view(r.unsent[r.start:]), table)
	}

	var info *commands.Command
	if read.Recalled != nil {
		info, r.keys = read.Recalled.Describe(r.keys[:0])
	} else {
		info = table.Find(command.Args)
		r.keys = info.AppendKeys(r.keys[:0], command.Args)
	}
	read.Command.Table = table
	read.Command.Info = info
	read.Keys = r.keys
}

// noteRelayed records what later commands must know of this one.
func (s *Session) noteRelayed(info *commands.Command, e effect) {
	r := &s.requests
	r.lastSent = r.now
	r.afterPreface = info.Kind == commands.Preface
	switch info.Kind {
	case commands.Multi:
		r.inTransaction = true
		r.transactions++
	case commands.Exec, commands.Discard, commands.Reset:
		r.inTransaction = false
	}

	predictable := info.Kind == commands.Ordinary || info.Kind == commands.Select || info.Kind == commands.Auth
	if !predictable {
		r.lastDoubt = s.queue.relayed
	}
	if !info.Prompt || e.reach >= commands.AnyKeys {
		r.lastFence = s.queue.relayed
	}
	if !e.none() {
		r.lastWrite = s.queue.relayed
	}
	for _, key := range e.keys {
		*r.lastWriteOf(key) = s.queue.relayed
		// The drop that correctness needs comes with the reply. This early drop helps a
		// client that learns of the write some other way first.
		s.Cache.Drop(key)
	}
}

// effectOf returns what a command may change.
func effectOf(info *commands.Command, command *resp.Command, keys []string) effect {
	e := effect{reach: info.Reach, handover: info.Handover(command.Args)}
	if e.reach == commands.Nothing {
		return e
	}
	if command.Cut {
		e.reach = max(e.reach, commands.AnyKeys)
	}
	e.keys = slices.Clone(keys)
	return e
}

// flush sends Redis all but the command being read, and then sends the client what is ready.
func (s *Session) flush() {
	r := &s.requests
	s.charge()
	if r.start > 0 {
		if !r.failed {
			s.mu.Unlock()
			err := s.redis.WriteAll(r.unsent[:r.start])
			s.mu.Lock()
			r.failed = err != nil // the reply loop ends the session, once it has relayed Redis's last bytes
		}
	}
	if r.start > 0 || len(r.unsent) == 0 {
		sent := r.unsent
		r.unsent = s.Buffers.Append(nil, sent[r.start:])
		r.start = 0
		s.Buffers.Put(sent)
	}
	s.flushOutput()
}
