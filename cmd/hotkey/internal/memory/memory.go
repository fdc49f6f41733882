// Package memory tells Go's collector how much a container leaves for it.
//
// Left alone, the collector lets the heap grow to twice what is live, and the
// kernel kills a process that would have fitted. A container's limit is divided so:
//
//	|── outside Go ──|──────────── Go: 3/4 of the rest ────────────|── 1/4 ──|
//	 counters, SQLite  heap, stacks and the runtime's own tables     kernel
//
// The last part is for socket buffers, which the container is charged for, and for overshoot.
package memory

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"os"
	"runtime/debug"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/hotkey/hotkey/internal/show"
)

const (
	// adjustEvery is also the longest that the collector can work against a limit that it cannot meet.
	adjustEvery = 250 * time.Millisecond
	// A container can be resized while it runs.
	rereadEvery = 10 * time.Second

	// However low the limit, the heap may grow by a fifth between collections, and by at least minGrowth.
	growthDivisor = 5
	minGrowth     = 8 << 20
)

// FollowLimit keeps the collector within the memory limit of the process's cgroup until ctx ends.
// It returns at once if GOMEMLIMIT is set, or if the system has no cgroups.
func FollowLimit(ctx context.Context, log *slog.Logger) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	container, err := containerLimit()
	if errors.Is(err, memlimit.ErrCgroupsNotSupported) || errors.Is(err, memlimit.ErrNoCgroup) {
		return
	}
	if err != nil {
		log.Info("cannot read the container's memory limit; if it has one, set GOMEMLIMIT", "error", err)
		return
	}

	for ctx.Err() == nil {
		container = keepWithin(ctx, container, log)
	}
}

// keepWithin adjusts the collector until ctx ends or the container's limit changes, and returns the limit then.
func keepWithin(ctx context.Context, container int64, log *slog.Logger) int64 {
	rereads := time.NewTicker(rereadEvery)
	defer rereads.Stop()

	var adjustments <-chan time.Time // nil without a limit
	if container == noLimit {
		debug.SetMemoryLimit(noLimit)
	} else {
		log.Info("keeping within the container's memory limit", "limit", show.Bytes(container))
		adjustments = time.Tick(adjustEvery)
		adjust(container)
	}

	warned := false
	for {
		select {
		case <-ctx.Done():
			return container
		case <-adjustments:
			if fits := adjust(container); !fits && !warned {
				warned = true
				log.Warn("the container's memory is nearly used up; raise its limit, or lower this server's, "+
					"such as --max-memory", "limit", show.Bytes(container))
			}
		case <-rereads.C:
			if current, err := containerLimit(); err == nil && current != container {
				return current
			}
		}
	}
}

// Limit returns the container's limit, or 0 if it has none or that cannot be read.
func Limit() int64 {
	limit, err := containerLimit()
	if err != nil || limit == noLimit {
		return 0
	}
	return limit
}

const noLimit = math.MaxInt64

// containerLimit returns the lowest limit of the process's cgroup and those above it, or noLimit.
func containerLimit() (int64, error) {
	limit, err := memlimit.FromCgroup()
	if errors.Is(err, memlimit.ErrNoLimit) {
		return noLimit, nil
	}
	return int64(min(limit, noLimit)), err
}

// adjust sets the collector's limit, and says whether what is in use fits in Go's part of the container.
func adjust(container int64) (fits bool) {
	limit, fits := goLimit(container, measure())
	debug.SetMemoryLimit(limit)
	return fits
}

// goLimit returns Go's part of a container, or more if the collector would thrash in that.
// A server that is killed is restarted, while one that only collects seems alive and serves nobody.
func goLimit(container int64, u usage) (limit int64, fits bool) {
	part := (container - u.outside) / 4 * 3
	least := u.overhead + u.live + max(u.live/growthDivisor, minGrowth)
	return max(part, least), part >= least
}
