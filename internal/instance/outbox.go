package instance

import (
	"math"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/proto"
)

// An outbox sorts reports by worker, in buffers that it uses again. It belongs to the reporter.
type outbox struct {
	app     string
	routes  *link.Routes
	parcels []*parcel // one for each of routes.Up; too few to be worth a map
	record  proto.Record
	dropped int64 // uses since open that will not reach a worker
}

// A parcel is the reports for one worker.
type parcel struct {
	conn  *link.Conn
	batch reportBatch
	uses  int64
}

// A reportBatch is a proto.PackedBatch or, for a worker that cannot read that, a proto.Batch.
type reportBatch interface {
	Add(*proto.Record) bool
	Flush() []byte
}

func newOutbox(app string) *outbox {
	return &outbox{app: app, record: proto.Record{App: []byte(app)}}
}

// open prepares for calls of add.
func (o *outbox) open(routes *link.Routes, now time.Time) {
	o.record.Time = now.UnixMilli()
	if routes == o.routes {
		return
	}

	o.routes = routes
	o.parcels = nil
	for _, conn := range routes.Up {
		p := &parcel{conn: conn, batch: proto.NewBatch(proto.Type_REPORT, o.app)}
		if conn.TakesPacked() {
			p.batch = new(proto.PackedBatch)
		}
		o.parcels = append(o.parcels, p)
	}
}

// add queues a report of a key's uses. A hot key's uses are also sent as usage, so
// its report is marked as a copy, which the worker does not rank.
func (o *outbox) add(key []byte, keyType KeyType, count int64, hot bool) {
	wire := proto.EscapeKey(view(key))
	if len(wire) != len(key) {
		key = []byte(wire)
	}
	o.record.Key = key
	o.record.Type = proto.KeyType(keyType)
	o.record.Count = min(count, math.MaxInt32)
	o.record.Copy = hot

	if p := o.parcelFor(o.routes.For(wire)); p != nil && p.batch.Add(&o.record) {
		p.uses += count
	} else {
		o.dropped += count
	}
}

func (o *outbox) parcelFor(conn *link.Conn) *parcel {
	for _, p := range o.parcels {
		if p.conn == conn {
			return p
		}
	}
	return nil
}

// queue hands the reports to their connections, and returns how many uses were dropped.
func (o *outbox) queue() (dropped int64) {
	for _, p := range o.parcels {
		if p.uses > 0 && p.conn.Queue(p.batch.Flush()) != nil {
			o.dropped += p.uses
		}
		p.uses = 0
	}
	dropped = o.dropped
	o.dropped = 0
	return dropped
}
