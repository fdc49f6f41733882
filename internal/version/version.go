// Package version says which build this is.
package version

import "runtime/debug"

// release is set by the linker, in builds made with make.
var release string //nolint:gochecknoglobals // the linker can set nothing else

// String returns the release, or else what Go has recorded of the module.
func String() string {
	if release != "" {
		return release
	}

	info, ok := debug.ReadBuildInfo()
	if !ok || info.Main.Version == "" || info.Main.Version == "(devel)" {
		return "devel"
	}
	return info.Main.Version
}
