// Package bench measures workers, ours or JD's, with synthetic load and with
// traces, and tries rules on a trace without any cluster.
//
// It counts only what a worker confirms. A marker key is sent behind the
// reports, under a rule that needs one use from every connection, so the
// marker's push proves that all before it was read.
package bench

import (
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A Target is the workers to measure.
type Target struct {
	// Etcd is where they find their rules. The benchmark writes rules for apps
	// of its own, and removes them.
	Etcd clientv3.Config
	// Workers are their addresses: by default, those of all shared workers in etcd.
	Workers []string
	// PID, if the one worker runs on this Linux machine, lets its CPU time and memory be measured.
	PID int
	// WorkerPIDs does the same for several workers, and EtcdPID for etcd. Only Fleet reads them.
	WorkerPIDs []int
	EtcdPID    int
	// Progress, if set, is told what is going on.
	Progress func(string)
}

func (t Target) progress(format string, args ...any) {
	if t.Progress != nil {
		t.Progress(fmt.Sprintf(format, args...))
	}
}
