package worker

import (
	"net"

	"github.com/hotkey/hotkey/proto"
)

// A reason says why a connection ended. Each has a counter and a log line.
type reason int

const (
	noFault reason = iota
	peerClosed
	shuttingDown
	notAllowed
	tooManyConnections
	tooManyApps
	badAppName
	wrongGroup
	badToken
	malformedFrame
	frameTooLarge
	helloTimeout
	frameTimeout
	idleTimeout
	slowReader
	bufferBudget
	pushQueueFull
	numReasons
)

// describe returns the metric label, and the cause and the fix for people.
func (r reason) describe() (name, advice string) {
	d := [numReasons][2]string{
		peerClosed:         {"peer_closed", "the client hung up"},
		shuttingDown:       {"shutdown", "the worker is stopping"},
		notAllowed:         {"not_allowed", "the address is outside the allowed networks; add it with --allow"},
		tooManyConnections: {"too_many_connections", "the worker is full; raise --max-connections, and ulimit -n above it"},
		tooManyApps:        {"too_many_apps", "too many apps without rules are connected; give this one rules or raise --max-apps"},
		badAppName:         {"bad_app_name", "an app's name must be 1 to 128 bytes of printable text without a slash or dollar sign"},
		wrongGroup:         {"wrong_group", "the worker is dedicated to another app"},
		badToken:           {"bad_token", "the app needs a token, and this one is missing or wrong"},
		malformedFrame:     {"malformed_frame", "these bytes are not the hotkey protocol; check that the client has the right port"},
		frameTooLarge:      {"frame_too_large", "a frame is over 4 MiB; send smaller batches"},
		helloTimeout:       {"hello_timeout", "no app was named within --hello-timeout"},
		frameTimeout:       {"frame_timeout", "a frame was not completed within --frame-timeout"},
		idleTimeout:        {"idle_timeout", "there was no traffic for --idle-timeout; clients should ping"},
		slowReader:         {"slow_reader", "the client fell more than --max-backlog behind its pushes"},
		bufferBudget:       {"buffer_budget", "buffers exceeded --max-buffer-memory, and this connection held most"},
		pushQueueFull:      {"push_queue_full", "a removal found the push queue full; raise --max-hot-memory"},
	}[r]
	return d[0], d[1]
}

// frame tells a client of ours why it is being closed. Java clients ignore it.
func (r reason) frame() []byte {
	name, advice := r.describe()
	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.Refusal = new(name + ": " + advice)
	frame, _ := proto.Encode(e) // constant text
	return frame
}

func (w *Worker) noteClosed(r reason, peer net.Addr, app string) {
	w.closed[r].Add(1)
	if r.isRefusal() {
		w.refusals.add(app, r, w.now())
	}
	name, advice := r.describe()
	details := []any{"reason", name, "peer", peer.String(), "app", app, "detail", advice}
	if r == peerClosed || r == shuttingDown {
		w.log.Debug("a connection ended", details...)
	} else {
		w.log.Warn("closed a connection", details...)
	}
}
