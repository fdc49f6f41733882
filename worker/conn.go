package worker

import (
	"net"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/hotkey/hotkey/internal/ratelimit"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/sample"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
	"github.com/hotkey/hotkey/worker/internal/delay"
	"github.com/hotkey/hotkey/worker/internal/rank"
	"github.com/hotkey/hotkey/worker/internal/settings"
)

// A conn is a client's connection. It belongs to its loop.
type conn struct {
	socket gnet.Conn
	peer   net.Addr
	opened time.Duration
	active time.Duration // when it last had traffic either way
	closed bool
	reason reason // why we closed it, if we did

	// Joining: see join.go.
	app           *app   // nil until it names one
	appName       string // the one that it asked for, even if it was refused
	token         registry.TokenHash
	joined        time.Duration
	audience      broadcast.Audience
	knowsPatterns bool // it also sends a sample of its traffic when asked to
	knowsLimits   bool
	member        bool   // it is sent the app's batches
	caughtUpTo    uint64 // the last batch that its catch-up covered
	dropAtHello   uint64 // the number of the app's last drop when it was taken for Java
	rulesUnknown  bool   // it seems to be Java, and may not have its rules yet
	caughtUpTwice bool
	toldGoodbye   bool
	roster        *proto.Roster    // the last that it was sent
	exempt        *settings.Exempt // likewise

	// Reading.
	scanner      proto.Scanner
	partial      []byte // the start of a frame; gnet's own buffer would be copied at every read
	partialSince time.Duration
	delay        delay.Filter

	// Rate limits.
	limitDelay ratelimit.Delay
	usesLimits bool // it has reported a key with a limit, and so is sent verdicts

	// Ranking.
	instance   string // the name that it gave
	observer   bool   // it only asks or invalidates, and does not count as a client
	sampler    sample.Sampler
	isSender   bool
	sender     rank.Sender
	ranking    bool          // its query is being answered
	nextAnswer time.Duration // the earliest time for the next

	// Writing.
	unsent  []outgoing // what the socket has not taken
	lag     int64      // how many bytes of that are not catch-up, and so the reader's fault
	stalled bool       // it waits for the next round of flushStalled
}
