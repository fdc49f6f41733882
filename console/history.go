package console

import (
	"html/template"
	"math"
	"net/url"
	"strings"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

const (
	defaultHistoryLimit = 50
	maxHistoryLimit     = 10_000

	// A page ranks this many detections, which is what can be done while someone waits. The API can go deeper.
	defaultRankDepth = 10_000
	prefixRankDepth  = 2000 // fewer, as the matches of a prefix may lie far apart
	maxRankDepth     = 1_000_000
	topKeyCount      = 10
)

// historyFilter reads a search from the query, and limits it to the apps that the account may see.
func (r *request) historyFilter() (store.Filter, error) {
	apps := r.account.CanView
	if app := r.FormValue("app"); app != "" {
		if !r.account.CanView(app) {
			return store.Filter{}, forbidden(r)
		}
		apps = func(name string) bool { return name == app }
	}

	from, err := r.timeParam("from")
	if err != nil {
		return store.Filter{}, err
	}
	to, err := r.timeParam("to")
	if err != nil {
		return store.Filter{}, err
	}
	before, err := r.numberParam("before", 0, math.MaxInt64)
	if err != nil {
		return store.Filter{}, err
	}

	return store.Filter{
		Apps:   apps,
		Rule:   r.FormValue("rule"),
		Key:    r.FormValue("key"),
		From:   from,
		To:     to,
		Before: before,
	}, nil
}

type history struct {
	Detections []store.Detection `json:"detections"`
	Next       int64             `json:"next,string,omitempty"` // as "before", it gives the next page
}

func (c *Console) history(r *request) (history, error) {
	filter, err := r.historyFilter()
	if err != nil {
		return history{}, err
	}
	limit, err := r.numberParam("limit", defaultHistoryLimit, maxHistoryLimit)
	if err != nil {
		return history{}, err
	}

	// One extra row tells whether there is a next page.
	found, err := c.store.Search(r.Context(), filter, int(limit)+1)
	if err != nil {
		return history{}, err
	}
	if len(found) <= int(limit) {
		return history{Detections: found}, nil
	}
	return history{Detections: found[:limit], Next: found[limit-1].ID}, nil
}

func (c *Console) topKeys(r *request) (store.Ranking, error) {
	filter, err := r.historyFilter()
	if err != nil {
		return store.Ranking{}, err
	}
	filter.Before = 0 // The ranking is the same on every page.

	var defaultDepth int64 = defaultRankDepth
	if strings.HasSuffix(filter.Key, "*") {
		defaultDepth = prefixRankDepth
	}
	depth, err := r.numberParam("depth", defaultDepth, maxRankDepth)
	if err != nil {
		return store.Ranking{}, err
	}
	return c.store.Rank(r.Context(), filter, int(depth), topKeyCount)
}

type historyPage struct {
	history
	Top    store.Ranking
	Apps   []registry.App
	Search template.URL // the filter, as a query
}

func (c *Console) historyPage(r *request) (historyPage, error) {
	found, err := c.history(r)
	if err != nil {
		return historyPage{}, err
	}
	top, err := c.topKeys(r)
	if err != nil {
		return historyPage{}, err
	}

	search := url.Values{}
	for _, name := range []string{"app", "rule", "key", "from", "to"} {
		if value := r.FormValue(name); value != "" {
			search.Set(name, value)
		}
	}
	return historyPage{
		history: found,
		Top:     top,
		Apps:    c.visibleCluster(r).Apps,
		Search:  template.URL(search.Encode()),
	}, nil
}
