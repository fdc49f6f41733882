package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxStoredSize limits an app's rules in their stored form. etcd takes 1.5 MiB in a request.
const maxStoredSize = 1 << 20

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
	if !startsLikeJSON(text) {
		return decodeYAMLFile(text)
	}

	root, jsonErr := parseJSON(text)
	if jsonErr == nil {
		return decodeFile(root)
	}
	// YAML may start with a bracket too.
	if list, err := decodeYAMLFile(text); err == nil {
		return list, nil
	}
	return nil, jsonErr
}

// startsLikeJSON says whether text opens with a list, an object or a comment.
func startsLikeJSON(text string) bool {
	return strings.IndexAny(strings.TrimSpace(text), "[{/") == 0
}

func decodeYAMLFile(text string) ([]Rule, error) {
	root, err := parseYAML(text)
	if err != nil {
		return nil, err
	}
	return decodeFile(root)
}

func decodeFile(root node) ([]Rule, error) {
	if root.kind == nullNode {
		return nil, errors.New("there are no rules here; to mean that, write []")
	}
	if root.kind != listNode {
		return nil, notAList(root)
	}

	list := make([]Rule, len(root.items))
	faults := make([]error, len(root.items))
	for i, item := range root.items {
		list[i], _, faults[i] = decodeItem(item, i, strict)
	}
	if err := errors.Join(faults...); err != nil {
		return nil, err
	}

	if err := limitPatterns(list); err != nil {
		return nil, err
	}
	if len(Marshal(list)) > maxStoredSize {
		return nil, errors.New("an app's rules may take 1 MiB; use prefixes in place of single keys")
	}
	return list, nil
}

// limitPatterns returns an error if list has too many patterns. It turns each
// one too many into a prefix that is never hot, as it may have excluded keys.
func limitPatterns(list []Rule) error {
	patterns := 0
	for i, r := range list {
		if r.Match == "" {
			continue
		}
		patterns++
		if patterns > maxPatterns {
			list[i] = standInFor(r).excluding()
		}
	}

	if patterns > maxPatterns {
		return fmt.Errorf("an app may have %d patterns, and this has %d; join some, or use key with prefix true",
			maxPatterns, patterns)
	}
	return nil
}

func notAList(root node) error {
	return fmt.Errorf(`line %d: expected a list of rules; `+
		`write [{"key": …}] in JSON, or start each rule with "- " in YAML`, root.line)
}

// Load reads rules as they are stored in etcd, and returns those to apply in
// place of previous, with every fault that it worked around.
//
// Unknown fields and bad values of "relaxed", "limit", "burst" and "shadow" are
// ignored, and an interval is capped, as in Java. A broken rule keeps its previous version, if it had one,
// and costs its neighbours nothing. If nothing can be read, all of previous
// stays in force. A stand-in that another tool has edited is a fault, but the
// rule inside it still applies: see [Marshal].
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
		r, usable, err := decodeItem(item, i, lenient)
		if err != nil {
			faults = append(faults, err)
		}
		if usable {
			list = append(list, r)
		} else if j := slices.IndexFunc(previous, r.sameKeys); j >= 0 {
			list = append(list, previous[j])
		}
	}
	if err := limitPatterns(list); err != nil {
		faults = append(faults, err)
	}

	if len(list) == 0 && len(faults) > 0 {
		return previous, faults
	}
	return list, faults
}
