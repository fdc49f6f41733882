package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hotkey/hotkey/internal/show"
)

// LoadOptions describe a load. All are required.
type LoadOptions struct {
	Workload    Workload
	Connections int // to each worker, over all apps; each app has at least one
	Keys        int // over all apps
	Rules       int // for each app; the keys are spread over them
	Apps        int
	Warmup      time.Duration // may be zero
	Duration    time.Duration
}

func (o LoadOptions) check() error {
	if o.Connections < 1 || o.Keys < 1 || o.Keys > 1<<31-1 || o.Apps < 1 || o.Apps > 1000 || o.Rules < 1 || o.Rules > 10_000 || o.Warmup < 0 || o.Duration <= 0 {
		return errors.New("connections, keys and duration must be positive, apps 1 to 1,000, and rules 1 to 10,000")
	}
	return nil
}

// A Throughput is confirmed work, and what it cost. Without a process id, the costs are zero.
type Throughput struct {
	Count        int64   `json:"count"`
	Seconds      float64 `json:"seconds"`
	PerSecond    float64 `json:"per_second"`
	CPUSeconds   float64 `json:"cpu_seconds,omitempty"`
	PerCPUSecond float64 `json:"per_cpu_second,omitempty"`
	PeakMemory   int64   `json:"peak_memory_bytes,omitempty"` // resident, since the process began
}

// measure runs work, which returns how much it got confirmed.
func measure(pid int, work func() (int64, error)) (t Throughput, err error) {
	before, _, err := processUsage(pid)
	if err != nil {
		return t, err
	}
	start := time.Now()
	if t.Count, err = work(); err != nil {
		return t, err
	}
	t.Seconds = time.Since(start).Seconds()
	after, peak, err := processUsage(pid)
	t.PerSecond, t.CPUSeconds, t.PeakMemory = float64(t.Count)/t.Seconds, (after - before).Seconds(), peak
	if t.CPUSeconds > 0 {
		t.PerCPUSecond = float64(t.Count) / t.CPUSeconds
	}
	return t, err
}

// Load sends reports as fast as the workers confirm them.
func (t Target) Load(ctx context.Context, o LoadOptions) (Throughput, error) {
	d, err := t.newDriver(ctx, o)
	if err != nil {
		return Throughput{}, err
	}
	defer d.end()
	if _, err := d.drive(ctx, "warming up", o.Warmup, 0); err != nil {
		return Throughput{}, err
	}
	return measure(t.PID, func() (int64, error) { return d.drive(ctx, "measuring", o.Duration, 0) })
}

// A driver sends reports in rounds, each with a marker behind it.
type driver struct {
	*run
	workload  Workload
	generator *generator
	crews     []*crew
	writes    int // on each connection, in a round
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
	perApp := max(1, o.Connections/o.Apps)
	r, err := t.begin(ctx, o.Apps, g.rules(), perApp)
	if err != nil {
		return nil, err
	}
	d := &driver{run: r, workload: o.Workload, generator: g, writes: 1}
	for _, worker := range r.Workers {
		for _, app := range r.apps {
			w, err := r.connect(ctx, worker, app, perApp, nil)
			if err != nil {
				r.end()
				return nil, err
			}
			d.crews = append(d.crews, w)
		}
	}
	return d, nil
}

// drive sends for the given time, at a rate if that is not zero, and returns
// when all is confirmed. Two rounds are under way at most, sized to take about
// half a second each: workers drop reports that have waited for five.
func (d *driver) drive(ctx context.Context, phase string, duration time.Duration, rate float64) (sent int64, err error) {
	const roundTime, tooLate = 500 * time.Millisecond, 4500 * time.Millisecond
	start := time.Now()
	var underWay []time.Time // when each round began
	confirm := func() error {
		err, waited := eachCrew(d.crews, (*crew).confirm), time.Since(underWay[0])
		if underWay = underWay[1:]; err == nil && waited > tooLate {
			return fmt.Errorf("a round took %v to confirm, so reports may have been dropped as late; use fewer connections, or give the worker more memory", waited.Round(time.Millisecond))
		}
		return err
	}
	for time.Since(start) < duration {
		began := time.Now()
		for i := 0; i < d.writes && time.Since(start) < duration && time.Since(began) < 2*roundTime; i++ {
			if err := eachCrew(d.crews, func(w *crew) error {
				for _, c := range w.conns {
					if rate > 0 {
						_ = sleepUntil(ctx, start.Add(time.Duration(float64(sent)/rate*float64(time.Second)))) // then send fails too
					}
					if err := c.send(d.generator.fill(c.app)); err != nil {
						return err
					}
					sent += reportsPerWrite
				}
				return nil
			}); err != nil {
				return 0, err
			}
		}
		err := eachCrew(d.crews, (*crew).mark)
		if underWay = append(underWay, began); err == nil && len(underWay) == 2 {
			err = confirm()
		}
		if err != nil {
			return 0, err
		}
		if took := time.Since(began); took < roundTime/2 {
			d.writes += (d.writes + 1) / 2
		} else if took > roundTime {
			d.writes = max(1, d.writes*2/3)
		}
		d.progress("%s: %s, %.0f s left, %s reports/s", d.workload, phase, max(0, duration-time.Since(start)).Seconds(), show.Number(float64(sent)/time.Since(start).Seconds()))
	}
	for err == nil && len(underWay) > 0 {
		err = confirm()
	}
	return sent, err
}
