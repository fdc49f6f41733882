package worker

import (
	"bytes"
	"time"

	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

// wantedWrites is how many writes a second a worker would like its clients to make. They take it about a tenth of a core.
const wantedWrites = 8000

// answerPings sends n pongs. They confirm all that has been read from c.
func (l *loop) answerPings(c *conn, n int) {
	if c.app == nil || c.audience != broadcast.Tracking {
		l.send(c, bytes.Repeat(l.pong, n))
		return
	}

	w := l.worker
	clients := c.app.broadcaster.Members()
	e := proto.NewEnvelope(proto.Type_PONG, "")
	e.Status = &proto.Status{
		Accepted:    new(c.app.broadcaster.Accepted()),
		Listed:      new(w.sureOfListing()),
		SampleAll:   new(c.app.ranks.SamplesAll(l.read.now)),
		Leaving:     new(w.leaving.Load()),
		Clients:     new(uint32(clients)),
		ReportEvery: new(uint32(w.reportEvery().Milliseconds())),
	}
	if rows := c.app.ranks.Quota(c.sender, clients, l.read.now); rows > 0 {
		e.Status.TrafficRows = new(uint32(rows))
	}
	if roster := c.app.policy.Load().roster; roster != c.roster && w.followsEtcd() {
		c.roster = roster
		e.Status.Roster = roster
		// An address that holds the delimiter cannot be sent. The client then has only etcd's word.
		if frame, err := proto.Encode(e); err == nil {
			l.send(c, frame)
			n--
		}
		e.Status.Roster = nil
	}
	if n > 0 {
		frame, _ := proto.Encode(e) // numbers cannot hold the delimiter
		l.send(c, bytes.Repeat(frame, n))
	}
}

// reportEvery returns the pace at which the worker's connections, of all apps, would send it wantedWrites.
// Counting frames instead would make the pace oscillate, as a slower pace brings fewer frames.
func (w *Worker) reportEvery() time.Duration {
	return time.Duration(w.connections.Load()) * time.Second / wantedWrites
}

// sureOfListing says that the worker is listed, and knows who else is. After an outage,
// the lease can be renewed before the roster has been read again.
func (w *Worker) sureOfListing() bool {
	renewed := time.Duration(w.renewed.Load())
	isListed := renewed > 0 && w.now()-renewed < track.SureFor
	return isListed && w.followsEtcd() && !w.leaving.Load()
}

func (w *Worker) followsEtcd() bool {
	_, err := w.follower.Stale()
	return err == nil
}
