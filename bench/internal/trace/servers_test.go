package trace

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

type serverLog struct {
	format Format
	log    string
}

// serverLogs are made up in each server's format. Each is a GET of /p/1?a=b at 03:18:19 UTC on 21 December 2026.
func serverLogs() map[string]serverLog {
	const combined = `192.0.2.1 - - [21/Dec/2026:04:18:19 +0100] "GET /p/1?a=b HTTP/1.1" 200 5 "http://x.example/2020-01-01T00:00:00" "x"`
	return map[string]serverLog{
		"combined":        {Access, combined},
		"virtual host":    {Access, "shop.example:443 " + combined + " rt=0.1 uct=0.0"},
		"with labels":     {Access, combined + " rt=0.1 uri=/index.php key=x"},
		"with a duration": {Labelled, `2026-12-21T03:18:19Z INFO method=GET path=/p/1?a=b time=0.050`},
		"with colours":    {Access, "[GIN] 2026/12/21 - 03:18:19 |\x1b[97;44m GET     \x1b[0m \"/p/1?a=b\""},
		"Logstash":        {JSON, `{"@timestamp":"2026-12-21T04:00:00Z","path":"/var/log/a","message":` + strconv.Quote(combined) + `}`},
		"Docker, logfmt":  {JSON, `{"log":"method=GET path=/p/1?a=b\n","time":"2026-12-21T03:18:19.5Z"}`},
		"collected":       {Access, "2026-12-21T03:20:00.123456789Z stdout F " + combined},
		"syslog":          {Access, "Dec 21 03:20:00 web1 nginx: " + combined},
		"IPv6, ISO":       {Access, `2001:db8:10:20:30::1 - - [2026-12-21T11:18:19+08:00] "GET /p/1?a=b HTTP/2.0" 200 5`},
		"msec":            {Access, `1797823099.100 192.0.2.1 "GET /p/1?a=b HTTP/1.1" 200`},
		"bars":            {Access, `192.0.2.1|21/Dec/2026:03:18:19 +0000|GET|/p/1?a=b|200`},
		"ALB":             {Access, `h2 2026-12-21T03:18:19.1Z app/lb/1 192.0.2.1:5 192.0.2.9:80 0.0 0.1 0.0 200 200 3 6 "GET https://shop.example:443/p/1?a=b HTTP/2.0" "x, y" - -`},
		"S3":              {Access, `79a5 b [21/Dec/2026:03:18:19 +0000] 192.0.2.1 - 3E57 REST.GET.OBJECT 1 "GET /p/1?a=b HTTP/1.1" 200 - 5`},
		"HAProxy":         {Access, `Dec 21 03:18:20 lb haproxy[7]: 192.0.2.1:5 [21/Dec/2026:03:18:19.655] in web/1 1/0/3/6/10 200 5 - - ---- 1/1/1/1/0 0/0 {x} "GET /p/1?a=b HTTP/1.1"`},
		"Envoy":           {Access, `[2026-12-21T03:18:19.310Z] "GET /p/1?a=b HTTP/2" 200 - 0 5 2 1 "192.0.2.1" "x" "cc21" "shop" "192.0.2.9:80"`},
		"Squid":           {Access, `1797823099.100    12 192.0.2.1 TCP_MISS/200 5 GET http://shop.example/p/1?a=b - HIER_DIRECT/192.0.2.9 text/html`},
		"Gin":             {Access, `[GIN] 2026/12/21 - 03:18:19 | 200 |  1.2ms |  192.0.2.1 | GET      "/p/1?a=b"`},
		"Django":          {Access, `[21/Dec/2026 03:18:19] "GET /p/1?a=b HTTP/1.1" 200 5`},
		"Python":          {Access, `2026-12-21 03:18:19,123 INFO 192.0.2.1:5 - "GET /p/1?a=b HTTP/1.1" 200`},
		"Rails":           {Access, `Started GET "/p/1?a=b" for 192.0.2.1 at 2026-12-21 04:18:19 +0100`},
		"uWSGI":           {Access, `[pid: 7|app: 0|req: 1/1] 192.0.2.1 () {3 vars in 6 bytes} [Mon Dec 21 03:18:19 2026] GET /p/1?a=b => generated 5 bytes`},
		"morgan":          {Access, `192.0.2.1 - - [Mon, 21 Dec 2026 03:18:19 GMT] "GET /p/1?a=b HTTP/1.1" 200 5`},
		"IIS":             {W3C, "#Software: IIS\n#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query c-ip\n2026-12-21 03:18:19 192.0.2.9 GET /p/1 a=b 192.0.2.1"},
		"CloudFront":      {W3C, "#Version: 1.0\n#Fields: date time c-ip cs-method cs(Host) cs-uri-stem cs(Referer) cs-uri-query\n2026-12-21\t03:18:19\t192.0.2.1\tGET\tx\t/p/1\thttp://x.example/\ta=b"},
		"Heroku":          {Labelled, `2026-12-21T03:18:19.1+00:00 heroku[router]: at=info method=GET path="/p/1?a=b" host=x fwd="192.0.2.1" status=200`},
		"logfmt":          {Labelled, `level=info ts=2026-12-21T03:18:19Z msg="a request" method=get uri=/p/1?a=b`},
		"LTSV":            {Labelled, "time:[21/Dec/2026:03:18:19 +0000]\thost:192.0.2.1\treq:GET /p/1?a=b HTTP/1.1\tstatus:200"},
		"nginx in JSON":   {JSON, `{"request_time":0.1,"time_local":"21/Dec/2026:03:18:19 +0000","uri":"/index.php","request_uri":"/p/1?a=b","request_method":"GET","ua":"\x22"}`},
		"Caddy": {JSON, `{"level":"info","ts":1797823000.1,"msg":"serving"}` + "\n" +
			`{"level":"info","ts":1.7978230991e9,"msg":"handled request","request":{"remote_ip":"192.0.2.1","method":"GET","uri":"/p/1?a=b","headers":{"Referer":["http://x.example/"]}}}`},
		"Traefik":       {JSON, `{"ClientHost":"192.0.2.1","RequestMethod":"GET","RequestPath":"/p/1?a=b","StartUTC":"2026-12-21T03:18:19.1Z","time":"2026-12-21T03:18:20Z"}`},
		"Google":        {JSON, `{"httpRequest":{"requestMethod":"GET","requestUrl":"https://shop.example/p/1?a=b"},"receiveTimestamp":"2026-12-21T03:19:00Z","timestamp":"2026-12-21T03:18:19.1Z"}`},
		"Azure":         {JSON, `{"timeStamp":"2026-12-21T03:18:19+00:00","operationName":"Access","properties":{"httpMethod":"GET","requestUri":"/p/1","requestQuery":"a=b"}}`},
		"Cloudflare":    {JSON, `{"ClientIP":"192.0.2.1","ClientRequestMethod":"GET","ClientRequestURI":"/p/1?a=b","EdgeStartTimestamp":1797823099100000000}`},
		"Elastic":       {JSON, `{"@timestamp":"2026-12-21T03:18:19Z","log":{"file":{"path":"/var/log/a"}},"http":{"request":{"method":"GET"}},"url":{"path":"/p/1","query":"a=b"}}`},
		"pino":          {JSON, `{"level":30,"time":1797823099100,"key":"secret","req":{"method":"GET","url":"/p/1?a=b"}}`},
		"Docker":        {JSON, `{"log":"` + strings.ReplaceAll(combined, `"`, `\"`) + `\n","stream":"stdout","time":"2026-12-21T03:18:19.5Z"}`},
		"a spreadsheet": {CSV, "Time,Request,Status\n2026-12-21 03:18:19,GET /p/1?a=b HTTP/1.1,200"},
	}
}

func TestServersLogsAreReadWithoutFlags(t *testing.T) {
	want := time.Date(2026, 12, 21, 3, 18, 19, 0, time.UTC)
	for name, c := range serverLogs() {
		for _, variant := range []struct {
			method, key string
			options     Options
			kind        Kind
		}{
			{method: "GET", key: "/p/1", kind: Read},
			{method: "PUT", key: "/p/1?a=b", options: Options{KeepQuery: true}, kind: Write},
		} {
			log := strings.NewReplacer("GET", variant.method, "=get", "="+variant.method).Replace(c.log)
			trace, err := Load(t.Context(), []File{fileOf(log)}, variant.options)
			if err != nil {
				t.Errorf("%s: %v", name, err)
				continue
			}

			var uses []Use
			testkit.Must(t, trace.Each(func(u Use) error {
				u.Time = u.Time.Truncate(time.Second).UTC()
				uses = append(uses, u)
				return nil
			}))
			right := len(uses) == 1 && uses[0] == Use{Time: want, Key: variant.key, Kind: variant.kind}
			if !right || trace.Layouts[0].Format != c.format || (trace.Queries.Dropped == 0) != variant.options.KeepQuery {
				t.Errorf("%s: got %+v from %+v, with %d queries dropped", name, uses, trace.Layouts[0], trace.Queries.Dropped)
			}
		}
	}
}
