package console

import (
	"encoding/csv"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
)

func TestHistory(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	now := time.Now()
	s.feedKeys("shop", now.Add(-3*time.Hour), "sku__1", "sku__12", "user__1")
	s.feedKeys("blog", now.Add(-2*time.Hour), "sku__1")
	s.feedKeys("shop", now.Add(-time.Hour), "sku__1", "100%_' OR 1=1 --")
	s.feedKeys("no rules", now, "sku__1")
	all := s.awaitHistory("", 6).Detections
	if !all[0].Time.After(all[5].Time) {
		t.Errorf("the newest is not first in %+v", all)
	}

	ago := func(d time.Duration) string { return url.QueryEscape(now.Add(-d).Format(time.RFC3339)) }
	s.awaitHistory("?app=shop", 5)
	s.awaitHistory("?app=none", 0)
	s.awaitHistory("?rule=sku__", 4)
	s.awaitHistory("?app=shop&rule=*", 2)
	s.awaitHistory("?key=sku__1", 3)
	s.awaitHistory("?key=sku__1*&app=shop", 3)
	s.awaitHistory("?key=%25*", 0)
	s.awaitHistory("?key=100%25_'+OR+1%3D1+--", 1)
	s.awaitHistory("?from="+ago(150*time.Minute)+"&to="+ago(90*time.Minute), 1)
	s.api("", "GET /history?from=yesterday", "", http.StatusBadRequest)

	first := s.awaitHistory("?limit=4", 4)
	second := s.awaitHistory(fmt.Sprint("?limit=4&before=", first.Next), 2)
	if !slices.Equal(slices.Concat(first.Detections, second.Detections), all) || second.Next != 0 {
		t.Errorf("the pages are %+v and %+v", first, second)
	}

	full := fetch[store.Ranking](s, "/history/top")
	if top := full.Keys[0]; top.App != "shop" || top.Key != "sku__1" || top.Detections != 2 {
		t.Errorf("the top key is %+v", top)
	}
	if !full.Since.IsZero() {
		t.Errorf("a full ranking claims to start at %v", full.Since)
	}
	if shallow := fetch[store.Ranking](s, "/history/top?depth=3"); !shallow.Since.Equal(all[2].Time) {
		t.Errorf("a ranking of three starts at %v, want %v", shallow.Since, all[2].Time)
	}
}

func TestExportCannotCarryAFormula(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	cellOfKey := map[string]string{
		"=1+1":     "'=1+1",
		"+1":       "'+1",
		"-1":       "'-1",
		"@SUM(A1)": "'@SUM(A1)",
		"\t=1":     `"\t=1"`,
		"\u00a0=1": `"\u00a0=1"`,
		"a;=1":     "a;'=1",
		"007":      "'007",
		"1/2":      "'1/2",
		`商品,"1"`:   `商品,"1"`,
		"a\r\n=1":  `"a\r\n=1"`,
	}
	s.feedKeys("shop", time.Now(), slices.Collect(maps.Keys(cellOfKey))...)
	s.awaitHistory("", len(cellOfKey))

	text, hasByteOrderMark := strings.CutPrefix(s.api("", "GET /history.csv", "", http.StatusOK), "\uFEFF")
	if !hasByteOrderMark || strings.Count(text, "\r\n") != len(cellOfKey)+1 {
		t.Fatalf("got %q", text)
	}
	rows, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	if err != nil {
		t.Fatalf("got %q, %v", text, err)
	}

	const keyColumn = 3
	for key, cell := range cellOfKey {
		if !slices.ContainsFunc(rows, func(row []string) bool { return row[keyColumn] == cell }) {
			t.Errorf("%q is not exported as %s in\n%s", key, cell, text)
		}
	}
}
