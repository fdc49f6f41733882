package traffic

import (
	"cmp"
	"slices"
	"strings"
)

// A Group is the load of several keys.
type Group struct {
	Name string
	Load
	Keys int // how many the sample has

	Busiest     string // the most used key
	BusiestUses float64
}

func (g *Group) add(other Group) {
	g.Load = g.Plus(other.Load)
	g.Keys += other.Keys
	if g.Busiest == "" || other.BusiestUses > g.BusiestUses {
		g.Busiest = other.Busiest
		g.BusiestUses = other.BusiestUses
	}
}

// A joiner sums groups by name. It leaves out those without a name.
type joiner struct {
	indexes map[string]int
	groups  []Group
}

func newJoiner() *joiner { return &joiner{indexes: map[string]int{}} }

func (j *joiner) add(g Group) {
	i, found := j.indexes[g.Name]
	switch {
	case found:
		j.groups[i].add(g)
	case g.Name != "":
		j.indexes[g.Name] = len(j.groups)
		j.groups = append(j.groups, g)
	}
}

// Join sums the groups of the same name, and sorts the sums by name.
func Join(groups []Group) []Group {
	j := newJoiner()
	for _, g := range groups {
		j.add(g)
	}
	slices.SortFunc(j.groups, func(a, b Group) int { return cmp.Compare(a.Name, b.Name) })
	return j.groups
}

// groupBy sums merged rows by name.
func groupBy(rows []Row, nameOf func(*Row) string) []Group {
	j := newJoiner()
	for i := range rows {
		r := &rows[i]
		j.add(Group{Name: nameOf(r), Load: r.Load, Keys: 1, Busiest: r.Key, BusiestUses: r.Uses.AtLeast()})
	}
	return j.groups
}

// Keys sums merged rows by key.
func Keys(rows []Row) []Group { return groupBy(rows, func(r *Row) string { return r.Key }) }

// Nodes sums merged rows by Redis node. It leaves out the uses that went through no proxy.
func Nodes(rows []Row) []Group { return groupBy(rows, func(r *Row) string { return r.Node }) }

// Tags sums merged rows by hash tag. It leaves out the keys that have none.
func Tags(rows []Row) []Group { return groupBy(rows, func(r *Row) string { return hashTag(r.Key) }) }

// Families sums merged rows by family, and names each as a rules.Pattern that matches its keys.
func Families(rows []Row) []Group {
	s := newShaper(rows)
	return Fold(groupBy(rows, func(r *Row) string { return s.shapeOf(r.Key) }))
}

// hashTag returns what Redis Cluster hashes in place of the key: the text from the first { to the next }.
func hashTag(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	tag, _, closed := strings.Cut(rest, "}")
	if !closed {
		return ""
	}
	return tag
}
