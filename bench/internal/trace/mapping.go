package trace

import (
	"cmp"
	"slices"
	"strings"
	"unicode"
)

// The usual names of fields, best first, in lower case and without signs.
const (
	keyNames = "key cachekey rediskey object objectid objid"
	// An application's own name for a path comes before what a proxy has rewritten it to.
	pathNames = "request requestline firstline requesturi originalrequesturiwithargs clientrequesturi urloriginal " +
		"httptarget requestpath clientrequestpath csuristem reqpath urlpath uripath httppath path uri " +
		"requesturl httpurl httpuri csuri urlfull url req target"
	queryNames = "csuriquery querystring queryargs requestquery urlquery uriquery httpquery querystr query args"
	timeNames  = "startutc starttime edgestarttimestamp time timestamp ts datetime date timeiso8601 timelocal msec " +
		"requesttimeepoch requesttime reqtimesec eventtime timegenerated startedat createdat optime t"
	methodNames = "method requestmethod httpmethod clientrequestmethod csmethod reqmethod verb op operation cmd command"
	clientNames = "clientip cip remoteaddr remoteip remoteaddress clientaddr clientaddress clienthost sourceip ip fwd host"
)

// A mapping names the fields of a file that matter. A name is empty if there is no such field.
type mapping struct {
	key, query, method string
	time, date         string // the date only if it stands apart

	verbatim bool // the key is taken as it is
	request  bool // the key is the path of a request
	bySender bool // there is a request, but the key is something else
	address  bool // the key is the address in its field, without a port
	nearZero bool // the times count from the start of the trace
	yearless bool // the times are syslog's
}

// A chooser picks fields from a sample of a file's records.
type chooser struct {
	sample []record
	names  []string
	// A table's columns were named by someone who meant them. Elsewhere, a "path" may be a file's.
	isTable bool
}

// findMapping says whether it has found a key, and every field that the options name.
func findMapping(format Format, sample []record, methods methods, o Options) (m mapping, found bool) {
	c := chooser{sample: sample, names: fieldNames(sample), isTable: format == CSV || format == Twitter}
	path := cmp.Or(c.byName(pathNames, isRequestLine), c.byName(pathNames, isRequestOrTarget), c.byValue(isRequestLine))
	c.chooseKey(&m, path, o)

	m.time, m.date = c.time(path, o)
	m.nearZero = c.some(m.time, func(text string) bool {
		at, err := parseTime(text)
		return err == nil && at.Unix() <= firstDayNumber
	})
	m.yearless = c.holds(m.time, isYearless)
	m.method = c.method(m.key, path, methods, o)

	lacksTime := o.TimeField != "" && m.time == ""
	lacksMethod := o.MethodField != "" && o.MethodField != "none" && m.method == ""
	return m, m.key != "" && !lacksTime && !lacksMethod
}

func (c chooser) chooseKey(m *mapping, path string, o Options) {
	named := c.byName(keyNames, isAnything)
	usual := cmp.Or(path, named) // beside a request, a "key" is more likely a secret
	if c.isTable {
		usual = cmp.Or(named, path, c.byName("path url uri", isAnything))
	}

	m.key = usual
	if o.KeyField != "" {
		m.key = c.named(o.KeyField)
	}
	if m.key == "" && o.KeyField == "client" {
		m.key = c.byName(clientNames, func(text string) bool { return addressIn(text) != "" })
		m.address = true
	}

	isCell := c.isTable && !c.holds(m.key, isRequestLine)
	isPath := c.holds(m.key, isRequestOrTarget)
	m.verbatim = isCell || m.key == named
	m.request = !m.verbatim && o.KeyField == ""
	m.bySender = usual != "" && m.key != usual && !isPath
	if isPath && !m.verbatim {
		m.query = c.byName(queryNames, isAnything)
	}
}

func (c chooser) time(path string, o Options) (name, date string) {
	name = c.named(o.TimeField)
	if o.TimeField == "" {
		name = c.byName("time", isClock)
	}
	if c.holds(name, isClock) {
		date = c.byName("date day", isAnything)
	}
	if date != "" || o.TimeField != "" {
		return name, date
	}

	// The time in a wrapped line is the request's. The one beside it is when the line was collected.
	if wrapper, wrapped := strings.CutSuffix(path, ".request"); wrapped && c.holds(wrapper+".time", isDate) {
		return wrapper + ".time", ""
	}
	if name = cmp.Or(c.byName(timeNames, isAbsoluteTime), c.byValue(isDate)); name != "" {
		return name, ""
	}

	// Small numbers may be times from 0, or durations. Other values are taken so that the error shows one.
	name = c.byName("time timestamp ts datetime date optime", isAnything)
	if !c.isTable && c.holds(name, isCount) && !rises(c.values(name)) {
		return "", ""
	}
	return name, ""
}

func (c chooser) values(name string) (values []string) {
	for _, r := range c.sample {
		if value, found := r.get(name); found {
			values = append(values, value)
		}
	}
	return values
}

func (c chooser) method(key, path string, methods methods, o Options) string {
	if o.MethodField == "none" {
		return ""
	}
	if o.MethodField != "" {
		return c.named(o.MethodField)
	}

	isMethod := func(text string) bool {
		_, known := methods.kindIn(text)
		return known
	}
	if name := c.byName(methodNames+" type action", isMethod); name != "" {
		return name
	}
	// If only some of its values are known, the other lines are better skipped than taken for reads.
	if name := c.byName(methodNames, isAnything); c.some(name, isMethod) {
		return name
	}
	if c.holds(path, isRequestLine) {
		return path
	}

	c.names = slices.DeleteFunc(slices.Clone(c.names), func(name string) bool { return name == key })
	return cmp.Or(c.byValue(isHTTPMethod), c.byValue(func(text string) bool {
		_, known := methods.kindOf(text)
		return known
	}))
}

// named returns the field that a user means, whatever its case.
func (c chooser) named(name string) string {
	if name == "" || c.some(name, isAnything) {
		return name
	}
	for _, candidate := range c.names {
		if strings.EqualFold(candidate, name) {
			return candidate
		}
	}
	return ""
}

// byName returns the field with the best of these names whose values fit.
// A whole name beats the end of a nested one, such as http.request.method.
func (c chooser) byName(wanted string, fits func(string) bool) string {
	for _, nested := range []bool{false, true} {
		for want := range strings.FieldsSeq(wanted) {
			for _, name := range c.names {
				if hasName(name, want, nested) && c.holds(name, fits) {
					return name
				}
			}
		}
	}
	return ""
}

func hasName(name, want string, nested bool) bool {
	if !nested {
		return plainName(name) == want
	}
	if isAside(name) {
		return false
	}
	for i, c := range name {
		if c == '.' && plainName(name[i:]) == want {
			return true
		}
	}
	return false
}

func plainName(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// isAside says whether a field is about something other than the request, such as the log's own file.
func isAside(name string) bool {
	name = strings.ToLower(name)
	return slices.ContainsFunc([]string{"file", "header", "refer", "upstream", "response"}, func(word string) bool {
		return strings.Contains(name, word)
	})
}

func (c chooser) byValue(fits func(string) bool) string {
	for _, name := range c.names {
		if !isAside(name) && c.holds(name, fits) {
			return name
		}
	}
	return ""
}

// holds says whether at least half of a field's values fit, leaving out those that are empty.
func (c chooser) holds(name string, fits func(string) bool) bool {
	values, fitting := 0, 0
	for _, r := range c.sample {
		value, found := r.get(name)
		if found && fits(value) {
			fitting++
		}
		if value != "" && value != "-" {
			values++
		}
	}
	return name != "" && fitting > 0 && fitting*2 >= values
}

func (c chooser) some(name string, fits func(string) bool) bool {
	return slices.ContainsFunc(c.sample, func(r record) bool {
		value, found := r.get(name)
		return found && fits(value)
	})
}

func isAnything(string) bool { return true }
