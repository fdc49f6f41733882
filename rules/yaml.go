package rules

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// How deep a node is in a rules file.
const (
	listDepth = iota
	ruleDepth
	fieldDepth
)

// parseYAML returns the one document that is not empty, or a null node.
func parseYAML(text string) (node, error) {
	var root node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			return root, nil
		}
		if err != nil {
			return node{}, fmt.Errorf("%w; %s", err, suggestYAMLFix(text))
		}

		n := fromYAML(document.Content[0], listDepth)
		if root.kind == nullNode {
			root = n
		} else if n.kind != nullNode {
			return node{}, fmt.Errorf("line %d: a second YAML document; put all rules in one list", n.line)
		}
	}
}

// suggestYAMLFix looks for the common mistakes in a text that is not valid YAML.
func suggestYAMLFix(text string) string {
	switch {
	case strings.Contains(text, "```"):
		return "remove the Markdown fences around the rules"
	case strings.Contains(text, "\u00a0"):
		return "replace the non-breaking spaces with plain ones"
	case regexp.MustCompile(`(?m):\s+\*\s*($|[#,}])`).MatchString(text):
		return `put the star in quotes: "*"`
	case regexp.MustCompile(`(?i)match: +"[^"\n]*\\`).MatchString(text):
		return "put a pattern with a backslash in single quotes"
	case regexp.MustCompile(`(?mi)match: +([*?\[{]|[^"'\s]*(:\s*$|[\[{?]))`).MatchString(text):
		return "put the pattern in quotes"
	case regexp.MustCompile(`(?m)^ *\t`).MatchString(text):
		return "indent with spaces, not tabs"
	case regexp.MustCompile(`(?mi)key: +[^"'\s]*:\s*$`).MatchString(text):
		return "put a key that ends in a colon in quotes"
	}
	return "check the indentation, and put odd text in quotes"
}

// fromYAML keeps scalars as they were written, so the key 007 stays "007". It
// goes no deeper than a rule's fields, which also stops aliases from multiplying.
func fromYAML(y *yaml.Node, depth int) node {
	n := node{line: y.Line}
	if y.Kind == yaml.AliasNode {
		y = y.Alias
	}

	switch {
	case y.Kind == yaml.SequenceNode:
		n.kind = listNode
		if depth == listDepth {
			for _, item := range y.Content {
				n.items = append(n.items, fromYAML(item, ruleDepth))
			}
		}
	case y.Kind == yaml.MappingNode:
		n.kind = objectNode
		if depth == ruleDepth {
			n.items = yamlFields(y, 0)
		}
	case y.Tag != "!!null":
		n.kind = scalarNode
		n.text = y.Value
	}
	return n
}

// yamlFields returns a mapping's own fields, then those that its first "<<"
// merges in. merges counts the merges that have led to this mapping.
func yamlFields(mapping *yaml.Node, merges int) []node {
	var fields, merged []node
	mayMerge := merges < maxDepth
	for pair := range slices.Chunk(mapping.Content, 2) {
		name, value := pair[0], pair[1]
		if mayMerge && isMerge(name, value) {
			merged = yamlFields(value.Alias, merges+1)
			mayMerge = false
			continue
		}

		field := fromYAML(value, fieldDepth)
		field.name = name.Value
		fields = append(fields, field)
	}

	for _, m := range merged {
		overridden := slices.ContainsFunc(fields, func(f node) bool { return strings.EqualFold(f.name, m.name) })
		if !overridden {
			fields = append(fields, m)
		}
	}
	return fields
}

// isMerge says whether a field is "<<" with the alias of a mapping.
func isMerge(name, value *yaml.Node) bool {
	return name.Tag == "!!merge" && value.Alias != nil && value.Alias.Kind == yaml.MappingNode
}
