// Package ratelimit holds keys to a rate over all instances, without a network call for any request.
// It does no I/O, and time is an argument.
//
// Each instance has a [Local], which decides. Each key has one worker, whose [Owner] keeps the key's token bucket:
//
//	Local.Allow ──▶ admitted and refused, each round ──▶ Owner.Charge
//	     ▲                                                    │
//	Local.Apply ◀── a Verdict, to every instance ◀────── Owner.Tick
//
// The owner charges only what was admitted, and lets the bucket go into debt. It says nothing until the bucket
// is overdrawn. Then it sends the chance by which each request is to be admitted:
//
//	(limit + balance / 1 s) / demand
//
// That repays a small debt, and spends a surplus, within about a second. For a large debt it also sends a time in
// which to refuse everything. Demand includes the refusals. Only changes are sent, and renewals before a verdict ends.
//
// A Local also has a bucket of its own for each key, at the whole limit. That is all that limits a key without a worker.
//
// A bucket is one number: the time at which it will be full again (as in the generic cell rate algorithm).
// So a key that has not been used for that long takes no memory, and the keys with the most debt are the last to be evicted.
package ratelimit
