package main

import (
	"fmt"
	"strings"

	"github.com/hotkey/hotkey/proto"
)

// schema describes the wire's fields and enum values, one on each line.
func schema() string {
	var lines []string
	file := new(proto.Envelope).ProtoReflect().Descriptor().ParentFile()

	for i := range file.Messages().Len() {
		fields := file.Messages().Get(i).Fields()
		for j := range fields.Len() {
			f := fields.Get(j)
			lines = append(lines, fmt.Sprintf("%v %v %s = %d", f.Cardinality(), f.Kind(), f.FullName(), f.Number()))
		}
	}

	for i := range file.Enums().Len() {
		values := file.Enums().Get(i).Values()
		for j := range values.Len() {
			v := values.Get(j)
			lines = append(lines, fmt.Sprintf("%s = %d", v.FullName(), v.Number()))
		}
	}
	return strings.Join(lines, "\n")
}
