package browser

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/test/internal/lab"
)

const (
	tag   = "<img/src=x/onerror=alert(1)>"
	crowd = 10_000
)

const tariff = `name = "standard"
currency = "EUR"
charge = [{name = "Traffic", kind = "volume", per = "GB", price = 0.40}]`

// invent reports six hours of traffic of a few busy users, and one reading of a crowd.
func invent(t *testing.T, m *lab.Machine) {
	client, random := api.Local(m.Path("/run/multiip/controller.sock")), rand.New(rand.NewPCG(1, 2))
	const buckets = 72
	end := time.Now().Truncate(5 * time.Minute)
	for i := range buckets {
		from := end.Add(time.Duration(i-buckets) * 5 * time.Minute)
		reading := meter.Reading{Stream: "invented", Seq: int64(i + 1), From: from, To: from.Add(5 * time.Minute), RuleSet: "invented"}
		add := func(user, class string, size float64) {
			reading.Samples = append(reading.Samples, meter.Sample{Address: netip.IPv4Unspecified(), User: user, Class: class, Counts: meter.Counts{
				BytesIn: int64(size), BytesOut: int64(size * (0.1 + 0.3*random.Float64())), PacketsIn: 1, PacketsOut: 1,
			}})
		}
		for rank, user := range strings.Fields("alice bob carol dave erin frank grace heidi ivan judy") {
			for _, class := range []string{"default", "session"} {
				add(user, class, 4e8*(1.4+math.Sin(float64(i)/9+2))*(0.4+random.Float64())/float64(rank+1))
			}
		}
		for n := 0; n < crowd && i == buckets-1; n++ {
			add(fmt.Sprintf("u%05d", n), "default", 1e4)
		}
		if err := client.SendUserReading(t.Context(), "login2", reading); err != nil {
			t.Fatal(err)
		}
	}
}

func TestTheDashboard(t *testing.T) {
	m, outside := lab.NewMachine(t, "login1"), lab.NewOutside(t)
	lab.Uplink(m, outside)
	outside.ServeEcho(lab.Server)
	lab.Reach(m)
	m.AddUser("alice", 1001)
	m.AddUser(tag, 1002)
	m.Serve("[controller]\nlisten = \":7443\"\n[agent]\n[gateway]\ninterval = \"300ms\"\nflows = true")
	b := open(t)
	b.must(b.do(chromedp.Navigate(origin)))
	b.signIn("multiip_wrong")
	b.shows("The token is unknown")
	b.save("sign-in")
	b.signIn(m.Run("multiip token add ann --role admin"))
	b.shows("No traffic was counted", "There is no pool")
	b.await("document.cookie", "")
	b.save("empty")

	b.visit("pools", "There is no pool")
	b.press("Add a pool")
	b.keys("users\t10.77.0.0/99\t\t \r")
	b.await("document.querySelector('dialog .failure').innerText.includes('10.77.0.0/99')", "true")
	b.save("dialog")
	b.fill(map[string]string{"cidr": "10.77.0.0/28"})
	b.press("Add")
	b.shows("0 of 14", "NAT")
	b.press("Reserve an address")
	b.keys("alice\tlogin1\t10.77.0.9\r")
	b.shows("10.77.0.9", "1 of 14")
	m.Run("multiip pool add campus 192.0.2.0/24 --priority 1")
	b.shows("192.0.2.0/24") // by itself
	b.press("Drain")
	b.shows("Drain campus")
	b.press("Drain")
	b.shows("draining")
	b.save("pools")

	m.Session("alice")
	address := m.Session(tag).Address()
	public, err := m.Seen(1002, "tcp", "", lab.At(lab.Server, lab.EchoPort))
	b.must(err)
	at := time.Now().Format(time.RFC3339Nano)
	if _, err := m.Seen(1002, "udp", "10.77.0.9", lab.At(lab.Server, lab.EchoPort)); err == nil {
		t.Fatal("a forged packet has passed")
	}
	invent(t, m)
	m.Write("/tmp/tariff.toml", tariff)
	m.Run("multiip tariff add /tmp/tariff.toml; multiip customer add physics alice bob; multiip quota set alice --bytes 500GB; multiip quota set " + lab.Quote(tag) + " --bytes 1GB")

	began := time.Now()
	b.visit("overview", "judy", "agent:login2")
	t.Logf("the overview of %d users takes %s", crowd, time.Since(began))
	b.save("overview")
	b.await("(document.querySelector('.bars').focus(), true)", "true")
	b.keys(kb.Home + kb.ArrowRight)
	b.shows(" received, ")
	b.press("◐")
	b.await("getComputedStyle(document.body).backgroundColor", "rgb(16, 19, 23)")
	b.press("24h")
	b.shows("Bytes in each hour")
	b.press("Dates…")
	b.fill(map[string]string{"from": "2020-01-03T00:00", "to": "2020-01-02T00:00"})
	b.press("Show")
	b.shows("must be before the end")
	b.fill(map[string]string{"from": "2020-01-01T00:00"})
	b.press("Show")
	b.shows("2020", "No traffic was counted")
	b.press("6h")
	b.shows("Bytes in each five minutes")
	b.press("alice")
	b.shows("10.77.0.9", "session", "of 500 GB", "customer:physics")
	b.save("user-dark")
	b.press("◐")

	b.visit("users", "1 to 50")
	b.press("Next")
	b.shows("51 to 100")
	b.save("users")
	b.search("u09999")
	b.await("[...document.querySelectorAll('tbody a')].map(e => e.innerText)", "u09999")
	b.search(address)
	b.shows("Who was behind", tag)
	b.visit("whois?address="+public.String()+"&at="+url.QueryEscape(at), tag, "NAT log")
	b.save("whois")
	b.press(tag)
	b.shows("tcp to "+lab.Server, address, "of 1 GB")
	b.save("tag")
	for _, page := range []string{"violations", "users?match=img", "audit", "pools", "invoices"} {
		b.visit(page, "onerror=alert(1)")
		b.await("document.querySelectorAll('main img').length", "0")
		b.save(strings.Split(page, "?")[0] + "-tag")
	}
	b.press("customer:physics")
	b.shows("Quantity", "bob")
	b.save("invoice")
	month := time.Now().UTC().Format("2006-01")
	for _, format := range []string{"csv", "html"} {
		b.press("Save as " + strings.ToUpper(format))
		if got, want := b.downloaded("invoices-"+month+"."+format), m.Run("multiip invoice show --customer physics --format "+format); got != want {
			t.Fatalf("the saved file has:\n%s\nand the command prints:\n%s", got, want)
		}
	}

	b.resize(390, 800)
	for page, phrase := range map[string]string{"overview": "judy", "user?name=alice": "of 500 GB", "pools": "draining", "invoices": "EUR"} {
		b.visit(page, phrase)
		b.save("phone-" + strings.Split(page, "?")[0])
	}
	b.resize(1280, 800)

	b.press("Sign out")
	b.signIn(m.Run("multiip token add viewer"))
	b.shows("Sign out")
	b.visit("pools", "draining")
	b.await("document.querySelectorAll('main button').length", "0")
	m.Run("multiip token revoke viewer")
	b.shows("The sign-in has ended")
	b.signIn(m.Run("multiip token add office --customer physics"))
	b.shows("Sign out")
	b.visit("overview", "alice", "bob")
	b.await("/carol|Pools/.test(document.body.innerText)", "false")
	b.save("customer")
}
