package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hotkey/hotkey/internal/show"
)

// LoadOptions describe a load. All numbers are required.
type LoadOptions struct {
	Workload    Workload
	Connections int // to each worker, over all apps; each app has at least one
	Keys        int // over all apps
	Rules       int // for each app; the keys are spread over them
	Apps        int
	Warmup      time.Duration // may be zero
	Duration    time.Duration
	Packed      bool // send packed reports, which only our workers read, instead of full ones
	KeyLengths  Mix  // in bytes, from 14 to 4,096; empty means 14
	Counts      Mix  // the uses that a report stands for, from 1 to 500; empty means 1
}

func (o LoadOptions) check() error {
	switch {
	case o.Connections < 1,
		o.Keys < 1 || o.Keys > math.MaxInt32,
		o.Apps < 1 || o.Apps > 1000,
		o.Rules < 1 || o.Rules > 10_000,
		o.Warmup < 0,
		o.Duration <= 0:
		return errors.New("connections, keys and duration must be positive, apps 1 to 1,000, and rules 1 to 10,000")
	}
	return nil
}

func (o LoadOptions) connectionsPerApp() int {
	return max(1, o.Connections/o.Apps)
}

// Load sends reports as fast as the workers confirm them.
func (t Target) Load(ctx context.Context, o LoadOptions) (Throughput, error) {
	d, err := t.newDriver(ctx, o)
	if err != nil {
		return Throughput{}, err
	}
	defer d.end()

	if _, err := d.drive(ctx, "warming up", o.Warmup, fullSpeed); err != nil {
		return Throughput{}, err
	}
	return measure(t.PID, func() (int64, error) {
		return d.drive(ctx, "measuring", o.Duration, fullSpeed)
	})
}

// Workers drop reports that have waited for five seconds. To stay clear of
// that, rounds are short and few are under way at once.
const (
	roundTime         = 500 * time.Millisecond
	maxRoundsUnderWay = 2
	maxConfirmTime    = 4500 * time.Millisecond
)

// fullSpeed, as a rate, means as fast as the workers confirm.
const fullSpeed = 0

// A driver sends reports in rounds, each with a marker behind it.
type driver struct {
	*run
	workload       Workload
	generator      *generator
	pools          []*pool
	writesPerRound int // on each connection
}

func (t Target) newDriver(ctx context.Context, o LoadOptions) (*driver, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	t.progress("%s: preparing", o.Workload)
	g, err := newGenerator(o)
	if err != nil {
		return nil, err
	}
	r, err := t.begin(ctx, o.Apps, unreachableRules(g.prefixes), o.connectionsPerApp())
	if err != nil {
		return nil, err
	}

	if o.Packed {
		if err := r.checkPacked(ctx); err != nil {
			r.end()
			return nil, err
		}
	}

	d := &driver{run: r, workload: o.Workload, generator: g, writesPerRound: 1}
	for _, worker := range r.Workers {
		for _, app := range r.apps {
			p, err := r.connect(ctx, worker, app, o.connectionsPerApp(), nil)
			if err != nil {
				r.end()
				return nil, err
			}
			d.pools = append(d.pools, p)
		}
	}
	return d, nil
}

// A phase is the state of one call of drive.
type phase struct {
	start    time.Time
	duration time.Duration
	rate     float64 // reports a second, or fullSpeed
	sent     int64
}

func (p *phase) timeLeft() time.Duration {
	return max(0, p.duration-time.Since(p.start))
}

// drive sends reports for the given time, and returns their number once all are confirmed.
func (d *driver) drive(ctx context.Context, name string, duration time.Duration, rate float64) (int64, error) {
	p := &phase{start: time.Now(), duration: duration, rate: rate}
	var underWay []time.Time // when each unconfirmed round began, oldest first
	for p.timeLeft() > 0 {
		began := time.Now()
		if err := d.sendRound(ctx, p, began); err != nil {
			return 0, err
		}
		underWay = append(underWay, began)

		if len(underWay) == maxRoundsUnderWay {
			if err := d.confirmRound(underWay[0]); err != nil {
				return 0, err
			}
			underWay = underWay[1:]
		}

		d.resizeRounds(time.Since(began))
		perSecond := float64(p.sent) / time.Since(p.start).Seconds()
		d.progress("%s: %s, %.0f s left, %s reports/s", d.workload, name, p.timeLeft().Seconds(), show.Number(perSecond))
	}

	for _, began := range underWay {
		if err := d.confirmRound(began); err != nil {
			return p.sent, err
		}
	}
	return p.sent, nil
}

// sendRound sends a round's reports, and then its markers.
func (d *driver) sendRound(ctx context.Context, p *phase, began time.Time) error {
	for range d.writesPerRound {
		overdue := time.Since(began) >= 2*roundTime
		if overdue || p.timeLeft() == 0 {
			break
		}
		if err := d.writeToAll(ctx, p); err != nil {
			return err
		}
	}
	return sendMarkers(d.pools)
}

// writeToAll makes one write on every connection.
func (d *driver) writeToAll(ctx context.Context, p *phase) error {
	for _, pool := range d.pools {
		for _, c := range pool.conns {
			if p.rate > 0 {
				_ = sleepUntil(ctx, p.start.Add(timeFor(p.sent, p.rate))) // If ctx ends, send fails too.
			}
			if err := c.send(d.generator.fill(c.app)); err != nil {
				return err
			}
			p.sent += reportsPerWrite
		}
	}
	return nil
}

// confirmRound waits for the markers of the oldest round that is under way.
func (d *driver) confirmRound(began time.Time) error {
	if err := awaitMarkers(d.pools); err != nil {
		return err
	}
	if took := time.Since(began); took > maxConfirmTime {
		return fmt.Errorf("a round took %v to confirm, so reports may have been dropped as late; "+
			"use fewer connections, or give the worker more memory", took.Round(time.Millisecond))
	}
	return nil
}

// resizeRounds steers the length of a round toward roundTime, given how long the last one took.
func (d *driver) resizeRounds(took time.Duration) {
	switch {
	case took < roundTime/2:
		d.writesPerRound += (d.writesPerRound + 1) / 2
	case took > roundTime:
		d.writesPerRound = max(1, d.writesPerRound*2/3)
	}
}
