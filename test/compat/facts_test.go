//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// compare fails the test for each fact that holds of the release and not of today's code.
func compare(t *testing.T, release version, factsOf func(version) []string) {
	t.Helper()
	requireKept(t, factsOf(release), factsOf(today()))
}

// requireKept fails the test for each released fact that is not among the current ones.
func requireKept(t *testing.T, released, current []string) {
	t.Helper()
	if len(released) == 0 {
		t.Fatal("nothing was found in the release, so this check could not fail")
	}

	released = slices.Compact(slices.Sorted(slices.Values(released)))
	for _, fact := range released {
		if !slices.Contains(current, fact) {
			t.Errorf("true of the release, but not today: %s", fact)
		}
	}
	t.Logf("compared %d facts", len(released))
}

func decodeJSON(t *testing.T, text string) any {
	t.Helper()
	var value any
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

// jsonFields lists the fields in a decoded value, as in "PATH.apps[].name is a string".
func jsonFields(path string, value any) []string {
	switch value := value.(type) {
	case map[string]any:
		facts := []string{path + " is an object"}
		for name, field := range value {
			facts = append(facts, jsonFields(path+"."+name, field)...)
		}
		return facts
	case []any:
		facts := []string{path + " is a list"}
		for _, element := range value {
			facts = append(facts, jsonFields(path+"[]", element)...)
		}
		return facts
	case nil:
		return []string{path + " is null"}
	default:
		return []string{fmt.Sprintf("%s is a %T", path, value)}
	}
}

// jsonValues lists the contents of a decoded value, as in "PATH.apps[0].name = shop".
func jsonValues(path string, value any) []string {
	var facts []string
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			facts = append(facts, jsonValues(path+"."+name, field)...)
		}
	case []any:
		facts = append(facts, fmt.Sprintf("%s has %d elements", path, len(value)))
		for i, element := range value {
			facts = append(facts, jsonValues(fmt.Sprintf("%s[%d]", path, i), element)...)
		}
	default:
		facts = append(facts, fmt.Sprintf("%s = %v", path, value))
	}
	return facts
}

func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}
