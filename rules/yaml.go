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

func parseYAML(text string) (node, error) {
	var root node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return node{}, fmt.Errorf("%w%s", err, yamlMend(text))
		}
		if n := fromYAML(document.Content[0], 0); root.kind == nullNode {
			root = n
		} else if n.kind != nullNode {
			return node{}, fmt.Errorf("line %d: a second YAML document; put all rules in one list", n.line)
		}
	}
}

func yamlMend(text string) string {
	switch {
	case strings.Contains(text, "```"):
		return "; remove the Markdown fences around the rules"
	case strings.Contains(text, "\u00a0"):
		return "; replace the non-breaking spaces with plain ones"
	case regexp.MustCompile(`(?m):\s+\*\s*($|[#,}])`).MatchString(text):
		return `; put the star in quotes: "*"`
	case regexp.MustCompile(`(?m)^ *\t`).MatchString(text):
		return "; indent with spaces, not tabs"
	case regexp.MustCompile(`(?mi)key: +[^"'\s]*:\s*$`).MatchString(text):
		return "; put a key that ends in a colon in quotes"
	}
	return "; check the indentation, and put odd text in quotes"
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
		if depth == 0 {
			for _, item := range y.Content {
				n.items = append(n.items, fromYAML(item, 1))
			}
		}
	case y.Kind == yaml.MappingNode:
		n.kind = objectNode
		if depth == 1 {
			n.items = yamlFields(y, 0)
		}
	case y.Tag != "!!null":
		n.kind, n.text = scalarNode, y.Value
	}
	return n
}

// yamlFields returns a mapping's own fields, then those that "<<" merges in.
func yamlFields(mapping *yaml.Node, merges int) (fields []node) {
	var merged []node
	for pair := range slices.Chunk(mapping.Content, 2) {
		name, value := pair[0], pair[1]
		if name.Tag == "!!merge" && merged == nil && merges < maxDepth && value.Alias != nil && value.Alias.Kind == yaml.MappingNode {
			merged = append([]node{}, yamlFields(value.Alias, merges+1)...)
			continue
		}
		field := fromYAML(value, 2)
		field.name = name.Value
		fields = append(fields, field)
	}
	for _, m := range merged {
		if !slices.ContainsFunc(fields, func(f node) bool { return strings.EqualFold(f.name, m.name) }) {
			fields = append(fields, m)
		}
	}
	return fields
}
