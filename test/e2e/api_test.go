package e2e

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

const apiURL = "https://" + lab.Inside + ":7443/api/v1"

// caller asks the API from the login host, and checks the controller's certificate.
type caller struct {
	*site
	client *http.Client
	header http.Header
}

func (s *site) authority() *x509.CertPool {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(s.gateway.Run("multiip authority")))
	return roots
}

func (s *site) caller(secret string) caller {
	c := caller{s, &http.Client{Transport: &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: s.authority()}, ForceAttemptHTTP2: true,
		DialContext: func(_ context.Context, network, to string) (net.Conn, error) {
			return s.host.Dial(root, network, "", to)
		},
	}}, http.Header{"Content-Type": {"application/json"}}}
	if secret != "" {
		c.header.Set("Authorization", "Bearer "+secret)
	}
	return c
}

func (s *site) token(arguments string) caller {
	return s.caller(s.gateway.Run("multiip token add " + arguments))
}

func (c caller) with(name, value string) caller {
	c.header = c.header.Clone()
	c.header.Set(name, value)
	return c
}

type response struct {
	status int
	header http.Header
	body   string
}

// ask takes a request such as "GET /pools".
func (c caller) ask(route, body string) response {
	c.Helper()
	method, path, _ := strings.Cut(route, " ")
	request := must(http.NewRequest(method, apiURL+strings.TrimPrefix(path, "/api/v1"), strings.NewReader(body)))(c)
	request.Header = c.header
	reply, err := c.client.Do(request)
	equal(c, route, err, nil)
	defer reply.Body.Close()
	var text []byte
	if reply.Header.Get("Content-Type") != "application/x-ndjson" {
		text = must(io.ReadAll(reply.Body))(c)
	}
	if reply.StatusCode >= 400 {
		equal(c, route+"'s kind of error", reply.Header.Get("Content-Type"), "application/problem+json")
		contains(c, string(text), fmt.Sprintf(`"status":%d`, reply.StatusCode), `"detail":`)
	}
	return response{reply.StatusCode, reply.Header, string(text)}
}

func decode[T any](t lab.T, r response) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(r.body), &value); err != nil || r.status != http.StatusOK {
		t.Fatalf("%v: %d %s", err, r.status, r.body)
	}
	return value
}

// mayUse says who may use each route. An agent is the one on the host that the route names.
var mayUse = map[string]string{
	"none customer read-only admin agent stranger": "POST /join, POST /sign-in, GET /ready",
	"customer read-only admin agent stranger":      "GET /clock, GET /authority",
	"customer read-only admin": "GET /caller, DELETE /sign-in, GET /usage, GET /users, GET /book, GET /memberships, GET /quotas, GET /topups, " +
		"GET /invoices, GET /invoices.csv, GET /invoices.html",
	"read-only admin agent stranger": "GET /blocklist",
	"read-only admin": "GET /pools, GET /leases, GET /history, GET /map, GET /map/stream, GET /whois, GET /flows, GET /flows/top, GET /layouts, " +
		"GET /violations, GET /hosts, GET /meters, GET /audit, GET /statement, GET /tariffs, GET /assignments, GET /settlement, " +
		"POST /tariffs/trials, POST /flows/attributions",
	"admin": "POST /pools, PATCH /pools/{name}, DELETE /pools/{name}, POST /leases, DELETE /leases/{id}, POST /erasures, POST /join-tokens, " +
		"DELETE /hosts/{host}, DELETE /hosts/{host}/credential, GET /backup, GET /tokens, POST /tokens, DELETE /tokens/{name}, POST /flows/imports, " +
		"POST /memberships, POST /tariffs, DELETE /tariffs/{name}/{version}, POST /assignments, POST /periods/{name}/close, POST /quotas, " +
		"DELETE /quotas, POST /topups, POST /blocklist, DELETE /blocklist",
	"agent": "POST /hosts/{host}/heartbeat, POST /hosts/{host}/acquire, POST /hosts/{host}/release, POST /hosts/{host}/reconcile, " +
		"POST /hosts/{host}/violations, POST /hosts/{host}/sessions, POST /hosts/{host}/statement, GET /hosts/{host}/coverage, " +
		"POST /hosts/{host}/user-readings, POST /hosts/{host}/connections, POST /hosts/{host}/shared-addresses",
	"": "POST /hosts/{host}/readings, POST /hosts/{host}/flows, POST /hosts/{host}/layouts, POST /hosts/{host}/flow-readings, POST /hosts/{host}/journal",
}

func TestEveryRouteWithEveryRole(t *testing.T) {
	s := split(t, settings{}, natPool)
	other := newHost(t, "other")
	lab.Attach(other, s.gateway, 1)
	other.Join(s.gateway, "agent")
	s.gateway.Run("multiip customer add physics alice")
	callers := map[string]caller{
		"none": s.caller(""), "agent": s.caller(secretOf(s.host)), "stranger": s.caller(secretOf(other)),
		"customer": s.token("office --customer physics"), "read-only": s.token("viewer"), "admin": s.token("ann --role admin"),
	}
	description := decode[struct {
		OpenAPI string
		Paths   map[string]map[string]struct{}
	}](t, callers["none"].ask("GET /openapi.json", ""))
	contains(t, description.OpenAPI, "3.1.")
	var described []string
	for path, methods := range description.Paths {
		for method := range methods {
			described = append(described, strings.ToUpper(method)+" "+strings.TrimPrefix(path, "/api/v1"))
		}
	}
	equal(t, "routes", slices.Sorted(slices.Values(described)), slices.Sorted(strings.SplitSeq(strings.Join(slices.Collect(maps.Values(mayUse)), ", "), ", ")))

	for allowed, routes := range mayUse {
		for route := range strings.SplitSeq(routes, ", ") {
			host := map[bool]string{true: "nowhere", false: "login"}[allowed == "admin"]
			route = strings.NewReplacer("{host}", host, "{name}", "nothing", "{id}", "nothing", "{version}", "1").Replace(route)
			for name, c := range callers {
				switch status := c.ask(route, "{").status; {
				case slices.Contains(strings.Fields(allowed), name):
					equal(t, fmt.Sprintf("whether %s lets %s in (%d)", route, name, status), status != 401 && status != 403 && status < 500, true)
				case name == "none":
					equal(t, route+" with no credential", status, 401)
				default:
					equal(t, route+" as "+name, status, 403)
				}
			}
		}
	}
	equal(t, "wrong routes", []int{callers["admin"].ask("GET /nothing", "").status, callers["admin"].ask("PUT /pools", "").status}, []int{404, 405})
}

func secretOf(host *lab.Machine) string {
	return host.Run(`sed -E 's/.*"secret":"([^"]+)".*/\1/' /var/lib/multiip/credential.json`)
}

func TestTokensPagesRetriesAndTheAuditLog(t *testing.T) {
	bothLedgers(t, settings{}, tokensAndTheAuditLog)
}

func tokensAndTheAuditLog(t *testing.T, c settings) {
	s := split(t, c, natPool)
	secret := s.gateway.Run("multiip token add ann --role admin")
	ann := s.caller(secret)
	equal(t, "the secret on disk", s.gateway.Run("grep -rl "+secret[8:]+" /var/lib/multiip || true"), "")
	refuses(t, s.gateway, "multiip token add ann", "there is a token named ann")
	refuses(t, s.gateway, "multiip token add office --customer nobody", "there is no customer")

	// The commands work from anywhere.
	s.host.Write("/tmp/ca.pem", s.gateway.Run("multiip authority"))
	remote := "MULTIIP_TOKEN=" + secret + " multiip --config /none --server " + lab.Inside + ":7443 "
	refuses(t, s.host, remote+"pool list", "not a URL")
	remote = strings.Replace(remote, lab.Inside, "https://"+lab.Inside, 1)
	refuses(t, s.host, remote+"pool list", "multiip authority")
	s.host.Run("for i in 1 2 3 4 5; do " + remote + "--ca /tmp/ca.pem lease reserve u$i login 10.77.0.$i; done")

	var users []string
	for next := "/leases?limit=2&host=login"; next != ""; {
		page := ann.ask("GET "+next, "")
		for _, l := range decode[[]lease](t, page) {
			users = append(users, l.User)
		}
		next, _, _ = strings.Cut(strings.TrimPrefix(page.header.Get("Link"), "<"), ">")
	}
	equal(t, "pages", users, []string{"u1", "u2", "u3", "u4", "u5"})
	equal(t, "limits", []int{ann.ask("GET /leases?limit=100001", "").status, ann.ask("POST /pools", strings.Repeat(" ", 1<<20+1)).status}, []int{422, 413})

	s.gateway.Run("multiip quota set alice --bytes 1GB")
	var secrets []string
	for range 2 {
		retrying := ann.with("Idempotency-Key", "one")
		equal(t, "a pool", retrying.ask("POST /pools", `{"name":"more","cidr":"10.78.0.0/24"}`).status, 200)
		equal(t, "a top-up", retrying.ask("POST /topups", `{"account":"user:alice","bytes":5}`).status, 200)
		secrets = append(secrets, decode[struct{ Secret string }](t, retrying.ask("POST /tokens", `{"name":"job","role":"read-only"}`)).Secret)
	}
	contains(t, ann.ask("GET /pools", "").body, `"cidr":"10.78.0.0/24","nat":false,"quarantine":"5m"`)
	contains(t, ann.ask("POST /pools", `{"name":"bad","cidr":"10.78.0.0/99"}`).body, "is not a prefix such as")
	equal(t, "a NUL", ann.ask("GET /usage?user=%00", "").status, 422)
	equal(t, "top-ups", len(lab.JSON[struct{}](s.gateway, "quota topups")), 1)
	equal(t, "a repeated token", []int{s.caller(secrets[0]).ask("GET /pools", "").status, s.caller(secrets[1]).ask("GET /pools", "").status}, []int{401, 200})

	ann.ask("DELETE /pools/absent", "")
	s.gateway.Run("multiip erase alice; multiip token revoke ann")
	equal(t, "a revoked token", ann.ask("GET /pools", "").status, 401)
	type entry struct {
		Actor, Address, Action string
		Status                 int
	}
	equal(t, "the last changes", lab.JSON[entry](s.gateway, "audit --actor token:ann --limit 2"),
		[]entry{{"token:ann", lab.Address(0), "POST /tokens", 200}, {"token:ann", lab.Address(0), "DELETE /pools/absent", 404}})
	log := s.gateway.Run("multiip audit")
	contains(t, log, "host:login", "root", "10.77.0.5", "user:erased-")
	if strings.Contains(log, "alice") || strings.Contains(log, "multiip_") {
		t.Fatalf("the log has an erased name or a secret:\n%s", log)
	}
	s.gateway.AddUser("dave", 1004)
	s.gateway.Run("echo 1004 >/proc/self/loginuid; multiip pool drain more")
	equal(t, "who was root", lab.JSON[entry](s.gateway, "audit --limit 1"), []entry{{"root (dave)", "", "PATCH /pools/more", 200}})
	brief := s.token("brief --ttl 1s")
	time.Sleep(time.Second)
	equal(t, "an expired token", brief.ask("GET /pools", "").status, 401)

	// A user of the login host who guesses stops neither its agent nor those who were at work.
	regular, guesser := s.caller(secrets[1]), s.caller("multiip_guess")
	await(t, "a guess", 429, func() int { return guesser.ask("GET /pools", "").status })
	equal(t, "a regular", regular.ask("GET /pools", "").status, 200)
	contains(t, s.host.Session("bob").Address(), "10.7")
}

func TestAStrangerCannotHoldAConnectionOpen(t *testing.T) {
	s := split(t, settings{})
	const announced = " HTTP/1.1\r\nHost: lab\r\nContent-Length: 100\r\n"
	secure := &tls.Config{RootCAs: s.authority(), ServerName: lab.Inside}
	send := func(request string) net.Conn {
		conn := tls.Client(must(s.host.Dial(root, "tcp", "", lab.At(lab.Inside, 7443)))(t), secure)
		must(io.WriteString(conn, request))(t)
		return conn
	}
	admin := send("POST /api/v1/blocklist" + announced + "Authorization: Bearer " + s.gateway.Run("multiip token add ann --role admin") + "\r\n\r\n")
	waiting := map[string]net.Conn{}
	for _, request := range []string{
		"GET / HTTP/1.1\r\n", "GET /" + announced + "\r\n", "POST /absent" + announced + "\r\n", "POST /api/v1/sign-in" + announced + "\r\n",
		"GET /api/v1/ready" + announced + "\r\n", "POST /api/v1/pools" + announced + "\r\n", "POST /api/v1/pools" + announced + "Sec-Fetch-Site: cross-site\r\n\r\n",
	} {
		waiting[request] = send(request)
	}
	for request, conn := range waiting {
		_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
		if _, err := io.Copy(io.Discard, conn); os.IsTimeout(err) {
			t.Errorf("the controller still waits for the rest of %q", request)
		}
	}
	must(fmt.Fprintf(admin, "%100s", `{"user":"alice"}`))(t)
	equal(t, "an admin who is as slow", must(bufio.NewReader(admin).ReadString('\n'))(t), "HTTP/1.1 204 No Content\r\n")
	equal(t, "the agent's streams that were cut meanwhile", strings.Count(s.agent.Output(), "cannot follow"), 0)
}

func TestACookieAloneIsWorthNothing(t *testing.T) {
	s := split(t, settings{})
	in := s.caller("").ask("POST /sign-in", `{"token":"`+s.gateway.Run("multiip token add ann --role admin")+`"}`)
	contains(t, in.header.Get("Set-Cookie"), "__Host-", "HttpOnly", "Secure", "SameSite=Strict")
	bare := s.caller("").with("Cookie", strings.Split(in.header.Get("Set-Cookie"), ";")[0])
	browser := bare.with("X-CSRF-Token", decode[struct{ CSRF string }](t, in).CSRF)
	const block = `{"user":"alice"}`
	equal(t, "statuses", []int{
		bare.ask("GET /pools", "").status, bare.ask("POST /blocklist", block).status,
		browser.with("Sec-Fetch-Site", "same-site").ask("POST /blocklist", block).status, browser.ask("POST /blocklist", block).status,
		browser.ask("DELETE /sign-in", "").status, browser.ask("GET /pools", "").status,
	}, []int{401, 401, 403, 204, 200, 401})
	contains(t, s.host.Run("curl -ski https://"+lab.Inside+":7443/"), "default-src 'none'; script-src 'self';")
}

func TestACustomerSeesOnlyTheirOwn(t *testing.T) {
	s := split(t, settings{}, natPool)
	s.gateway.Write("/tmp/tariff.toml", testTariff)
	tomorrow := time.Now().Add(24 * time.Hour).Format(time.RFC3339)
	s.gateway.Run("multiip tariff add /tmp/tariff.toml; multiip customer add physics alice; multiip customer add chemistry bob; " +
		"multiip customer add physics bob --from " + tomorrow + "; multiip quota set --customer chemistry --bytes 1GB; multiip quota topup --customer chemistry --bytes 1GB")
	want := map[string]counts{}
	for name, uid := range map[string]uint32{"alice": alice, "bob": bob, "carol": carol} {
		s.host.Session(name)
		want[name] = s.exchange(s.host, uid, echo, 2, 972)
	}
	s.awaitUsage("", want)
	office := s.token("office --customer PHYSICS")
	rows := decode[struct{ Rows []usage }](t, office.ask("GET /usage?to=2100-01-01T00:00:00Z", "")).Rows
	equal(t, "usage", rows, []usage{{User: "alice", counts: want["alice"]}})
	for _, path := range []string{"/usage?user=carol", "/usage?by=user,meter", "/users", "/invoices", "/invoices.csv", "/invoices.html", "/quotas", "/topups", "/memberships"} {
		reply := office.ask("GET "+path, "")
		if reply.status != 200 || strings.Contains(reply.body, "carol") || strings.Contains(reply.body, "chemistry") || strings.Contains(reply.body, "carrier") {
			t.Errorf("%s gives %d %s", path, reply.status, reply.body)
		}
	}
	for _, path := range []string{"/invoices", "/invoices.html", "/quotas", "/topups"} {
		equal(t, path, []int{office.ask("GET "+path+"?account=customer:chemistry", "").status, office.ask("GET "+path+"?account=user:carol", "").status}, []int{403, 403})
	}
	equal(t, "an empty list", strings.TrimSpace(office.ask("GET /quotas", "").body), "[]")
}
