package ratelimit

import "time"

// maxDrift is how many milliseconds pass, at least, before two monotonic clocks differ by one more.
const maxDrift = 1000

// A Delay tells how late one connection's reports are.
//
// The smallest difference between a message's arrival and its time on the sender's clock stands for no delay.
// That difference may grow only as fast as clocks drift. If a lag that lasts were taken for the clock's,
// its backlog would later seem a burst, and a key within its limit would be refused.
type Delay struct {
	least int64 // in milliseconds, as of at
	at    int64
}

// NewDelay starts from a hello, which had this time of the sender's monotonic clock, in milliseconds.
func NewDelay(sent int64, now time.Duration) Delay {
	return Delay{least: now.Milliseconds() - sent, at: now.Milliseconds()}
}

// Of returns how late a report with this time is, up to an hour.
func (d *Delay) Of(sent int64, now time.Duration) time.Duration {
	drift := (now.Milliseconds() - d.at) / maxDrift
	late := now.Milliseconds() - sent - d.least - drift
	if late <= 0 {
		*d = NewDelay(sent, now)
		return 0
	}
	return time.Duration(min(late, time.Hour.Milliseconds())) * time.Millisecond
}
