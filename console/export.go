package console

import (
	"encoding/csv"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
)

const (
	// maxExportRows is as many as Excel opens, below the heading.
	maxExportRows = 1<<20 - 1

	// An export reads in batches, as one long read would keep the database's log from being recycled.
	exportBatchSize = 5000

	// Without a byteOrderMark, Excel guesses a code page.
	byteOrderMark = "\uFEFF"
)

func (c *Console) exportHistory(r *request) error {
	filter, err := r.historyFilter()
	if err != nil {
		return err
	}
	// The first batch is read while a failure can still be answered with an error.
	firstBatch, err := c.store.Search(r.Context(), filter, exportBatchSize)
	if err != nil {
		return err
	}

	r.out.Header().Set("Content-Type", "text/csv; charset=utf-8")
	r.out.Header().Set("Content-Disposition", `attachment; filename="hotkey-history.csv"`)
	if err := c.writeExport(r, filter, firstBatch); err != nil {
		panic(http.ErrAbortHandler) // The download must fail, rather than look complete.
	}
	return nil
}

// writeExport writes batch, and then the older detections that match filter.
func (c *Console) writeExport(r *request, filter store.Filter, batch []store.Detection) error {
	if _, err := io.WriteString(r.out, byteOrderMark); err != nil {
		return err
	}

	out := csv.NewWriter(r.out)
	out.UseCRLF = true
	defer out.Flush()
	if err := out.Write([]string{"time (UTC)", "app", "rule", "key", "type", "count"}); err != nil {
		return err
	}

	format := newRowFormat()
	rowsLeft := maxExportRows
	for len(batch) > 0 {
		for _, d := range batch {
			if err := out.Write(format.row(d)); err != nil {
				return err
			}
		}
		rowsLeft -= len(batch)
		filter.Before = batch[len(batch)-1].ID

		var err error
		batch, err = c.store.Search(r.Context(), filter, min(exportBatchSize, rowsLeft))
		if err != nil {
			return err
		}
	}
	return nil
}

// A rowFormat writes detections so that a spreadsheet shows their text as it is.
type rowFormat struct {
	formula *regexp.Regexp
	number  *regexp.Regexp
}

func newRowFormat() rowFormat {
	return rowFormat{
		// Where lists are separated by semicolons, a cell also starts after each of those.
		formula: regexp.MustCompile(`(^|;)([\s"]*[=+\-@＝＋－＠])`),
		number:  regexp.MustCompile(`^[\d.][\d.,:/eE+\-% ]*$`),
	}
}

func (f rowFormat) row(d store.Detection) []string {
	return []string{
		d.Time.Format(time.DateTime),
		f.cell(d.App),
		f.cell(d.Rule),
		f.cell(d.Key),
		d.Type,
		strconv.FormatInt(d.Count, 10),
	}
}

// cell puts an apostrophe before what a spreadsheet would take for a formula, or turn into a number or date.
func (f rowFormat) cell(text string) string {
	text = keyText(text)
	if f.number.MatchString(text) {
		return "'" + text
	}
	return f.formula.ReplaceAllString(text, "$1'$2")
}
