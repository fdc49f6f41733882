// Package operator holds what the hotkey command and the console do to a running app: list, watch,
// rank and invalidate its keys, and work out whom a change of its rules or token would hurt.
//
// The client does not import it, so applications carry none of this.
package operator
