package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A node is a value read from JSON or YAML, before it is given a meaning.
type node struct {
	kind  nodeKind
	line  int
	name  string // set on the children of an object
	text  string
	items []node
}

type nodeKind int

const (
	nullNode nodeKind = iota
	scalarNode
	listNode
	objectNode
)

// Parse reads a rules file: JD's JSON in any form that Java accepts, or the
// same list in YAML, as UTF-8 or UTF-16. Its error names every fault.
func Parse(data []byte) ([]Rule, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	if strings.IndexAny(strings.TrimSpace(text), "[{/") != 0 {
		return decodeFile(parseYAML(text))
	}
	root, err := parseJSON(text)
	if err != nil {
		// YAML may start with a bracket too.
		if list, yamlErr := decodeFile(parseYAML(text)); yamlErr == nil {
			return list, nil
		}
	}
	return decodeFile(root, err)
}

func decodeFile(root node, err error) ([]Rule, error) {
	switch {
	case err != nil:
		return nil, err
	case root.kind == nullNode:
		return nil, errors.New("there are no rules here; to mean that, write []")
	case root.kind != listNode:
		return nil, notAList(root)
	}
	list := make([]Rule, len(root.items))
	faults := make([]error, len(root.items))
	for i, item := range root.items {
		list[i], faults[i] = decodeRule(item, i, true)
	}
	if err := errors.Join(faults...); err != nil {
		return nil, err
	}
	if len(Marshal(list)) > 1<<20 { // etcd takes 1.5 MiB in a request
		return nil, errors.New("an app's rules may take 1 MiB; use prefixes in place of single keys")
	}
	return list, nil
}

func notAList(root node) error {
	return fmt.Errorf(`line %d: expected a list of rules; write [{"key": …}] in JSON, or start each rule with "- " in YAML`, root.line)
}

// Load reads rules as they are stored in etcd, and returns those to apply in
// place of previous, with every fault that it worked around.
//
// Unknown fields are ignored and an interval is capped, as in Java. A broken
// rule keeps its previous version, if it had one, and costs its neighbours
// nothing. If nothing can be read, all of previous stays in force.
func Load(data []byte, previous []Rule) (list []Rule, faults []error) {
	root, err := parseJSON(strings.TrimPrefix(string(data), byteOrderMark))
	switch {
	case err != nil:
		return previous, []error{err}
	case root.kind == nullNode:
		return nil, nil
	case root.kind != listNode:
		return previous, []error{notAList(root)}
	}
	for i, item := range root.items {
		r, err := decodeRule(item, i, false)
		if err != nil {
			faults = append(faults, err)
			old := slices.IndexFunc(previous, func(p Rule) bool { return p.Key == r.Key && p.Prefix == r.Prefix })
			if old < 0 {
				continue
			}
			r = previous[old]
		}
		list = append(list, r)
	}
	if len(list) == 0 && len(faults) > 0 {
		return previous, faults
	}
	return list, faults
}
