package link

import (
	"time"

	"github.com/hotkey/hotkey/proto"
)

// maxInstances bounds what a worker may claim, so that products with counts of uses cannot overflow.
const maxInstances = 1 << 20

// A Pace is what the workers have last said about reporting. It is zero for workers that say nothing.
type Pace struct {
	// ReportEvery is how long they would like uses to be summed.
	ReportEvery time.Duration
	// Instances is how many clients the app has.
	Instances int64
}

func paceOf(status *proto.Status) Pace {
	return Pace{
		ReportEvery: time.Duration(status.GetReportEvery()) * time.Millisecond,
		Instances:   int64(min(status.GetClients(), maxInstances)),
	}
}

// Pace returns the fastest pace that a worker asks for, and the most instances that one has.
func (r *Routes) Pace() (pace Pace) {
	for i, conn := range r.Up {
		conn.mu.Lock()
		asked := conn.pace
		conn.mu.Unlock()

		if i == 0 || asked.ReportEvery < pace.ReportEvery {
			pace.ReportEvery = asked.ReportEvery
		}
		pace.Instances = max(pace.Instances, asked.Instances)
	}
	return pace
}

// Flush sends what has been queued on any connection.
func (r *Routes) Flush() {
	for _, conn := range r.all {
		conn.flushSoon()
	}
}

// Ping sends every connection's next ping now, along with what is queued. While
// it is called once in PingEvery, no ping needs a write of its own.
func (r *Routes) Ping() {
	const slack = PingEvery / 10 // keeps a connection's timer from racing the next call
	for _, conn := range r.all {
		conn.keepAlive(PingEvery + slack)
	}
}
