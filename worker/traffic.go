package worker

import (
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

// maxNodeName has room for any host name and a port.
const maxNodeName = 264

// handleTraffic takes in a part of a client's sample of its traffic.
func (l *loop) handleTraffic(c *conn, sent []*proto.TrafficRow) {
	table := c.app.ranks
	if len(sent) == 0 || !table.Observed(l.read.now) {
		return
	}

	rows := make([]traffic.Row, 0, len(sent))
	for _, r := range sent {
		if len(r.GetKey()) <= proto.MaxKey && len(r.GetNode()) <= maxNodeName {
			rows = append(rows, traffic.Row{Key: string(r.GetKey()), Node: string(r.GetNode()), Load: traffic.LoadOf(r.GetLoad())})
		}
	}
	table.AddTraffic(c.senderNumber(), rows, l.read.now)
}

// opaqueRows returns the rows of a client that sends no sample of its traffic, as far as its reports and usage tell.
func opaqueRows(samples []rank.Sample) []traffic.Row {
	rows := make([]traffic.Row, len(samples))
	for i, s := range samples {
		uses := traffic.Count{Sum: float64(s.Uses), Variance: float64(s.Uses) * float64(s.Step-1)}
		rows[i] = traffic.Row{Key: proto.UnescapeKey(string(s.Key)), Load: traffic.Load{Uses: uses, Opaque: uses.Sum}}
	}
	return rows
}
