// Package simulation has only tests. They explore how drops, worker changes and
// faults interleave, on a fake clock and repeatably from a seed.
//
// Each instance is a real track.Tracker, driven as package link drives it. Each
// worker is a real broadcast.Broadcaster, whose frames the instances decode. The
// sockets, etcd and the code around those two are models, so a change to package
// link or to the worker's pongs and drain must be repeated here.
//
// A run checks that no instance keeps a value for 10 s after a confirmed write, or for
// longer than a push while all is well, and that no value is loaded anew without cause.
// It excuses only the limits that the manual states: see cannotKnow.
//
//	SIMULATION_RUNS=5000 go test ./worker/internal/simulation
//
// tries more seeds, and so does SIMULATION_SECONDS. RAPID_SEED is the first, and a failure prints its seed and a trace.
package simulation
