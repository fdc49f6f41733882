package console

import (
	"sync"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/internal/top"
)

// An appPage is an app's traffic, and what makes it up. Its rows are in approws.go, and its links in applinks.go.
type appPage struct {
	Status  appSummary
	Hours   int64 // that Traffic covers, or zero for the last minutes
	Traffic chart.Traffic
	Leaders leaders
	Limited overLimit

	View        rankingView // as it was asked for
	Shown       rankingView // as it was understood
	ViewProblem error       // why there is no ranking
	Ranking     top.List
	Ranked      []rankedRow
	Groups      []groupRow
}

// leaders are the first places of three rankings, so that the usual causes of load show without a search.
// Each is nil if it was not measured.
type leaders struct {
	Uses          *groupRow
	Bytes, Writes *top.Key
	Measuring     bool // None is known yet.
}

func (c *Console) appPage(r *request) (appPage, error) {
	view, err := r.rankingView()
	if err != nil {
		return appPage{}, err
	}
	view.All = view.All || r.FormValue("all") == ""
	history, err := c.traffic(r)
	if err != nil {
		return appPage{}, err
	}

	p := appPage{Hours: history.hours, Traffic: history.draw(), View: view, Shown: view.forPage()}
	p.ViewProblem = p.Shown.check()

	var asking sync.WaitGroup
	var whole top.List // The view does not narrow it, so the search field stays put as one types.
	asking.Go(func() { p.Leaders = c.leadersOf(r) })
	asking.Go(func() { whole = c.rank(r, r.app, top.Query{Limit: maxLimitedRows}) })
	if p.ViewProblem == nil {
		p.Ranking = c.rankingOf(r, p.Shown)
	} else {
		p.Ranking = c.rank(r, r.app, top.Query{Limit: 1}) // for its total
	}
	asking.Wait()

	inForce := c.mirror.Rules(r.app)
	keys := c.listKeys(r.app, defaultKeyLimit)
	p.Status = c.appStatus(r, keys.HotTotal)
	p.Status.setRate(p.Ranking)
	p.Limited = overLimitIn(whole, inForce)
	p.Ranked = rankedRows(p.Ranking.Keys, keys.rows(inForce), inForce)
	p.Groups = groupRows(p.Ranking.Groups, view.Group, inForce)
	return p, nil
}

func (c *Console) leadersOf(r *request) leaders {
	var families, byBytes, byWrites top.List
	var asking sync.WaitGroup
	asking.Go(func() { families = c.rank(r, r.app, top.Query{Group: top.Families, Limit: 1}) })
	asking.Go(func() { byBytes = c.rank(r, r.app, top.Query{By: top.ByBytes, Limit: 1}) })
	asking.Go(func() { byWrites = c.rank(r, r.app, top.Query{By: top.ByWrites, Limit: 1}) })
	asking.Wait()

	l := leaders{Bytes: leadingKey(byBytes, top.ByBytes), Writes: leadingKey(byWrites, top.ByWrites)}
	if rows := groupRows(families.Groups, top.Families, nil); len(rows) > 0 && !rows[0].Rest {
		l.Uses = &rows[0]
	}
	l.Measuring = l == leaders{} && families.Measuring && !families.NoClients
	return l
}

func leadingKey(list top.List, by top.Measure) *top.Key {
	if len(list.Keys) == 0 || rateOf(list.Keys[0], by) == 0 {
		return nil
	}
	return &list.Keys[0]
}

// HasBytes says whether the app's bytes are measured. If not, the tables leave their column out.
func (p appPage) HasBytes() bool { return p.Ranking.Total.BytesPerSecond != nil }

// HasWrites is HasBytes for writes.
func (p appPage) HasWrites() bool { return p.Ranking.Total.WritesPerSecond != nil }
