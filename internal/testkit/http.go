package testkit

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
)

// Request sends an HTTP request, with headers as name and value in turn.
// It follows no redirect. The status is 0 if there was no answer.
func Request(t testing.TB, method, url, body string, headers ...string) (status int, reply string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	Must(t, err)
	request.Close = true
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")

	client := http.Client{
		Timeout:       Timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(response.Body)
	Must(t, err)
	return response.StatusCode, string(data)
}

// Get is Request for a plain GET.
func Get(t testing.TB, url string, headers ...string) (status int, reply string) {
	t.Helper()
	return Request(t, http.MethodGet, url, "", headers...)
}

// Metric returns the sum of the series of this name that have all the labels, given as name="value".
func Metric(t testing.TB, address, name string, labels ...string) (sum float64) {
	t.Helper()
	_, text := Get(t, "http://"+address+"/metrics")
	for line := range strings.Lines(text) {
		named := strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")
		if !named || !containsAll(line, labels) {
			continue
		}
		words := strings.Fields(line)
		value, err := strconv.ParseFloat(words[len(words)-1], 64)
		Must(t, err)
		sum += value
	}
	return sum
}

func containsAll(text string, parts []string) bool {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			return false
		}
	}
	return true
}
