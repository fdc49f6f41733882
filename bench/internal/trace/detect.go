package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const fieldAdvice = "name the fields with --key-field, --time-field and --method-field, by name or by number from 1"

// firstLines returns a sample of the lines that are not empty, and does not consume them.
func firstLines(input *bufio.Reader) ([]string, error) {
	const maxLines = 1000
	head, err := input.Peek(bufferSize)
	if len(head) == 0 && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("read the trace: %w", err)
	}

	var lines []string
	for line := range strings.Lines(string(head)) {
		cutShort := err == nil && !strings.HasSuffix(line, "\n") && len(lines) > 0
		if strings.TrimSpace(line) != "" && !cutShort && len(lines) < maxLines {
			lines = append(lines, strings.TrimSuffix(line, "\n"))
		}
	}
	return lines, nil
}

// isUnused says whether a file is a log that has just been rotated: empty, or with only a W3C header.
func isUnused(head []string) bool {
	hasData := slices.ContainsFunc(head, func(line string) bool { return line[0] != '#' })
	hasHeader := slices.ContainsFunc(head, func(line string) bool { return strings.HasPrefix(line, "#Fields:") })
	return len(head) == 0 || (hasHeader && !hasData)
}

// structured returns the formats that can be recognised. Of two that read as many lines, the earlier is chosen.
func structured() []Format { return []Format{Redis, W3C, JSON, Twitter, CSV, Labelled, Access} }

// newParser returns a parser for a file that begins with head. If it cannot tell
// which fields to use, it returns nil, and the fields that it has seen, if any.
func newParser(format Format, head []string, o Options) (p parser, seen []string) {
	switch format {
	case Keys:
		return keysParser{}, nil
	case Redis:
		return &monitorParser{commands: redisCommands()}, nil
	case CSV:
		return newCSVParser(head, o)
	case Twitter:
		return newFieldParser(format, func() splitter { return splitTwitter }, head, o)
	case JSON:
		return newFieldParser(format, func() splitter { return splitJSON }, head, o)
	case Labelled:
		return newFieldParser(format, func() splitter { return splitLabelled }, head, o)
	case W3C:
		return newFieldParser(format, newW3CSplitter, head, o)
	}
	return newFieldParser(Access, func() splitter { return newAccessSplitter(o) }, head, o)
}

// choose returns the parser that reads the most lines of head. One that finds times beats any that does not.
func choose(head []string, o Options) (parser, error) {
	formats := structured()
	switch {
	case o.Format == Keys:
		return checkTimes(keysParser{}, head[0], nil, o)
	case slices.Contains(formats, o.Format):
		formats = []Format{o.Format}
	case o.Format != "":
		return nil, fmt.Errorf("unknown trace format %q; use keys, or one of %v", o.Format, formats)
	case o.namesFields():
		// Any line has words to number. That must not outdo a format that is plain without the options.
		formats = slices.DeleteFunc(formats, func(f Format) bool { return f == Redis })
		if plain, _ := tryAll(formats, head, Options{}); plain.score() > 0 && plain.format != Access {
			formats = []Format{plain.format}
		}
	}
	if isJSONBatch(head[0]) {
		return nil, errJSONBatch
	}

	best, fields := tryAll(formats, head, o)
	if best.score() > 0 {
		p, _ := newParser(best.format, head, o)
		return checkTimes(p, head[0], best.fields, o)
	}
	if o.Format == "" && !o.namesFields() && looksLikeKeys(head) {
		return checkTimes(keysParser{}, head[0], nil, o)
	}
	return nil, notUnderstood(head, fields, best.fault, o)
}

// tryAll returns the best trial, and the fields of the first format that has found any.
func tryAll(formats []Format, head []string, o Options) (best trial, fields []string) {
	for _, format := range formats {
		t := try(format, head, o)
		if t.beats(best) {
			best = t
		}
		if fields == nil {
			fields = t.fields
		}
	}
	return best, fields
}

func (o Options) namesFields() bool {
	return o.KeyField != "" || o.TimeField != "" || o.MethodField != ""
}

// A trial is how one format has fared with the first lines.
type trial struct {
	format Format
	timed  bool
	read   int
	fault  error // of the first line that it could not read
	fields []string
}

func (t trial) score() int {
	if t.timed && t.read > 0 {
		return t.read + 1<<20
	}
	return t.read
}

func (t trial) beats(other trial) bool {
	return t.score() > other.score() || (other.score() == 0 && other.fault == nil)
}

func try(format Format, head []string, o Options) trial {
	p, fields := newParser(format, head, o)
	t := trial{format: format, fields: fields}
	if p == nil {
		return t
	}
	t.timed = p.layout().timed

	for _, line := range head {
		var e entry
		err := p.parse(line, &e)
		// A fatal error comes from a line that is in this format, and the reader will report it.
		if errors.As(err, new(fatalError)) || len(e.uses) > 0 || e.keyless != "" {
			t.read++
		} else if err != nil && t.fault == nil && (format != Redis || o.Format == Redis) {
			t.fault = fmt.Errorf("%w: %.200q", err, line)
		}
	}
	return t
}

// looksLikeKeys is false if most lines have parts. Keys can have spaces and commas, but then someone must say so.
func looksLikeKeys(head []string) bool {
	withParts := 0
	for _, line := range head {
		line = strings.TrimSpace(line)
		_, _, hasTime := findTime(line)
		barred := strings.Count(line, "|") > 1 || (hasTime && strings.Contains(line, "|"))
		if strings.ContainsAny(line, " \t,;\x00") || isEnclosed(line) || barred {
			withParts++
		}
	}
	return withParts*2 <= len(head)
}

// isEnclosed tells a JSON object or an XML element from a key with a hash tag, such as {user}:1.
func isEnclosed(line string) bool {
	return strings.HasPrefix(line, `{"`) || (line[0] == '<' && strings.HasSuffix(line, ">"))
}

func checkTimes(p parser, line string, fields []string, o Options) (parser, error) {
	l := p.layout()
	switch {
	case o.RefuseTimes && l.timed:
		return nil, fmt.Errorf("the trace has times of its own, as format %q, so leave out --rate; "+
			"if each whole line is a key, give --format keys", l.Format)
	case o.NeedTimes && l.Format == Keys:
		return nil, fmt.Errorf("the trace has no times: %.200q\n"+
			"If it is one key a line, give its uses a second with --rate. Otherwise %s", line, fieldAdvice)
	case o.NeedTimes && !l.timed:
		return nil, fmt.Errorf("no field looks like a time: %.200q\n%s"+
			"Name it with --time-field, or give the uses a second with --rate", line, listFields(fields))
	}
	return p, nil
}

func notUnderstood(head, fields []string, fault error, o Options) error {
	problem := fmt.Sprintf("cannot tell the trace's format from this line: %.200q", head[0])
	switch {
	case fault != nil:
		problem = fault.Error()
	case o.namesFields():
		problem = fmt.Sprintf("no line has all the fields that are named, and a key: %.200q", head[0])
	case len(fields) > 0:
		problem = fmt.Sprintf("no field or column looks like a key: %.200q", head[0])
	}
	return fmt.Errorf("%s\n%sEither %s, or give --format keys if each whole line is a key",
		problem, listFields(fields), fieldAdvice)
}

func listFields(names []string) string {
	const most = 60
	if len(names) == 0 {
		return ""
	}
	return fmt.Sprintf("The fields are: %.2000s.\n", strings.Join(names[:min(most, len(names))], ", "))
}

type keysParser struct{}

func (keysParser) layout() Layout { return Layout{Format: Keys} }

func (keysParser) parse(line string, e *entry) error {
	e.uses = append(e.uses, Use{Key: strings.TrimSpace(line), Kind: Read})
	return nil
}
