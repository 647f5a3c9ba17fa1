package e2e

import (
	"encoding/json"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

// nfacctd starts pmacct's collector, and returns a function that sums the bytes of its rows by the columns that it aggregates.
func nfacctd(t *testing.T, m *lab.Machine, config string) func() map[string]int64 {
	m.Write("/tmp/nfacctd.conf", config+"\nplugins: print\nprint_output: csv\nprint_output_file: /tmp/rows.csv\nprint_output_file_append: true\nprint_refresh_time: 1\n")
	daemon := m.Start("exec nfacctd -f /tmp/nfacctd.conf").Await("waiting for NetFlow")
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(strings.ReplaceAll(daemon.Output(), "\nINFO", ""), m.Read("/tmp/rows.csv"))
		}
	})
	row := regexp.MustCompile(`(?m)^(.+),\d+,(\d+)$`)
	return func() map[string]int64 {
		sums := map[string]int64{}
		for _, match := range row.FindAllStringSubmatch(m.Read("/tmp/rows.csv"), -1) {
			sums[match[1]] += must(strconv.ParseInt(match[2], 10, 64))(t)
		}
		return sums
	}
}

func TestNfdumpAndPmacctReadTheIPFIXExport(t *testing.T) {
	s := unstarted(t)
	nfcapd := s.host.Start("mkdir /tmp/nf; exec nfcapd -w /tmp/nf -p 4739").Await("Startup")
	s.host.Write("/tmp/primitives", "name=user field_type=371 len=32 semantics=str\n")
	rows := nfacctd(t, s.host, "nfacctd_port: 4740\naggregate_primitives: /tmp/primitives\naggregate: user")
	s.start(settings{gateway: `
		port_block = 100
		ports = "1024-2147"
		flows = true
		[export]
		stop_delay = "1s"
		[[export.ipfix]]
		to = "127.0.0.1"
		[[export.ipfix]]
		to = "127.0.0.1:4740"
		send = "flows"
		name_length = 32`}, "10.77.0.1/32 --nat", "10.77.0.2/32 --nat", lab.Pool6)
	hers, his := s.host.Session("alice"), s.host.Session("bob") // only she has a port block
	v4, v6 := s.exchange(s.host, alice, echo, 3, 100), s.exchange(s.host, alice, echo6, 5, 200)
	bobs := s.exchange(s.host, bob, echo, 7, 100)
	s.host.Run("conntrack -F")
	await(t, "bytes by userName", map[string]int64{"alice": 2 * v4.plus(v6).BytesIn, "bob": 2 * bobs.BytesIn}, rows)
	hers.Finish()
	his.Finish()
	s.awaitHolders()
	time.Sleep(4 * time.Second)
	nfcapd.Stop(syscall.SIGTERM)

	var records []struct {
		Src4   string `json:"src4_addr"`
		Src6   string `json:"src6_addr"`
		Public string `json:"src4_xlt_ip"`
		Event  string `json:"nat_event_id"`
		Bytes  int64  `json:"in_bytes"`
	}
	equal(t, "nfdump's JSON", json.Unmarshal([]byte(s.host.Run("nfdump -R /tmp/nf -6 -o json")), &records), nil)
	sent, events := map[string]int64{}, map[string][]string{}
	for _, r := range records {
		if r.Event == "" {
			sent[r.Src4+r.Src6] += r.Bytes
		} else {
			events[r.Src4+" as "+r.Public] = append(events[r.Src4+" as "+r.Public], r.Event)
		}
	}
	equal(t, "bytes by source", sent, map[string]int64{
		hers.Address(): v4.BytesOut, hers.Address6(): v6.BytesOut, his.Address(): bobs.BytesOut, "0.0.0.0": v4.plus(bobs).BytesIn, "::": v6.BytesIn,
	})
	equal(t, "NAT events", events, map[string][]string{"10.77.0.1 as " + lab.Edge: {"16", "4", "5", "17"}, "10.77.0.2 as " + lab.Edge: {"4", "5"}})
}

const freeradius = `
prefix = /usr
libdir = /usr/lib/freeradius
run_dir = /tmp
logdir = /tmp
localstatedir = /tmp
client lab {
	ipaddr = 127.0.0.1
	secret = "s3cret word"
}
modules {
	detail {
		filename = /tmp/detail
	}
}
server default {
	listen {
		type = acct
		ipaddr = 127.0.0.1
		port = 1813
	}
	accounting {
		detail
	}
}
`

// details returns the records in FreeRADIUS's detail file.
func details(m *lab.Machine) (records []map[string]string) {
	for text := range strings.SplitSeq(strings.TrimSpace(m.Read("/tmp/detail")), "\n\n") {
		record := map[string]string{}
		for line := range strings.Lines(text) {
			name, value, _ := strings.Cut(strings.TrimSpace(line), " = ")
			record[name] = strings.Trim(value, `"`)
		}
		records = append(records, record)
	}
	return records
}

func TestFreeRADIUSGetsEveryLeaseAcrossOutages(t *testing.T) {
	s := single(t, settings{gateway: collecting("router", "127.0.0.1") +
		"[export]\ninterim = \"1s\"\nstop_delay = \"2s\"\n[[export.radius]]\nto = \"127.0.0.1\"\nsecret = \"s3cret word\""},
		natPool+" --meter flows:router", lab.Pool6)
	s.host.Write("/tmp/radius/radiusd.conf", freeradius)
	serve := func() *lab.Process {
		return s.host.Start("exec freeradius -f -l stdout -d /tmp/radius").Await("Ready to process")
	}
	last := func(address, status string, names ...string) string {
		values := make([]string, len(names))
		for _, record := range details(s.host) {
			if record["Framed-IP-Address"]+record["Framed-IPv6-Address"] == address && record["Acct-Status-Type"] == status {
				for i, name := range names {
					values[i] = record[name]
				}
			}
		}
		return strings.Join(values, " ")
	}
	const octets = "Acct-Input-Gigawords Acct-Input-Octets Acct-Output-Octets Acct-Input-Packets User-Name"
	expect := func(address, status, want string) {
		t.Helper()
		await(t, status+" of "+address, want, func() string { return last(address, status, strings.Fields(octets)...) })
	}

	// The server is away at first, and the export is killed while the Start waits.
	session := s.host.Session("alice")
	s.daemon.Await("get an answer from the RADIUS server")
	s.restart(syscall.SIGKILL, nil)
	server := serve()
	must(must(s.host.Dial(root, "udp", "", "127.0.0.1:2055"))(t).Write(device(t, session.Address())(3<<32 + 5)))(t)
	s.exchange(s.host, alice, echo6, 2, 102)
	expect(session.Address(), "Interim-Update", "3 5 0 1 alice")
	expect(session.Address6(), "Interim-Update", "0 300 300 2 alice")

	server.Stop(syscall.SIGTERM)
	s.exchange(s.host, alice, echo6, 1, 102)
	session.Finish()
	s.awaitHolders()
	s.restart(syscall.SIGKILL, nil)
	serve()
	expect(session.Address(), "Stop", "3 5 0 1 alice")
	expect(session.Address6(), "Stop", "0 450 450 3 alice")
	for _, address := range []string{session.Address(), session.Address6()} {
		names := []string{"User-Name", "Acct-Session-Id", "NAS-Identifier", "Called-Station-Id"}
		equal(t, "the Start of "+address, last(address, "Start", names...), last(address, "Stop", names...))
	}
	equal(t, "the first record", details(s.host)[0]["Acct-Status-Type"], "Start")
}

func TestNfacctdLabelsFlowsFromTheMapFile(t *testing.T) {
	const odd = "o'b r=n,@x"
	s := single(t, settings{gateway: `
		[[export.file]]
		path = "/run/maps/pretag.map"
		format = "pmacct"
		pid_file = "/run/nfacctd.pid"
		[[export.file]]
		path = "/run/maps/hosts"
		format = "hosts"
		domain = "example.org"
		[[export.file]]
		path = "/run/maps/users.csv"`}, natPool, lab.Pool6)
	s.host.AddUser(odd, 1005)
	rows := nfacctd(t, s.host, "nfacctd_port: 2055\npidfile: /run/nfacctd.pid\npre_tag_map: /run/maps/pretag.map\nmaps_entries: 40000\naggregate: label")
	export := softflowd(t, s.host, "wan", "127.0.0.1", 10)
	session := s.host.Session("alice")
	last := s.host.Session(odd)
	await(t, "the map", true, func() bool { return strings.Contains(s.host.Read("/run/maps/pretag.map"), last.Address6()) })
	time.Sleep(300 * time.Millisecond)
	conn := must(s.host.Dial(root, "udp", "", "127.0.0.1:2055"))(t)
	for range 2 { // it takes the signal after one datagram, and reloads after the next
		must(conn.Write(device(t, lab.Inside)(1)))(t)
	}

	hers, theirs := s.exchange(s.host, alice, echo6, 3, 100), s.exchange(s.host, 1005, echo6, 2, 200)
	export()
	must(conn.Write(device(t, session.Address())(1000)))(t)
	await(t, "bytes by label", map[string]int64{"alice": 2*hers.BytesOut + 1000, "o%27b+r%3Dn%2C@x": 2 * theirs.BytesOut}, rows)
	contains(t, s.host.Run("cp /run/maps/hosts /etc/hosts; getent hosts "+session.Address()), "alice.login.example.org")
	contains(t, s.host.Read("/run/maps/users.csv"), "address,user,uid,host,pool,start\n", session.Address()+",alice,1001,login,pool0,")
	equal(t, "what a user can read", s.host.Try("setpriv --reuid 1002 cat /run/maps/users.csv").Stdout, "")
	session.Finish()
	await(t, "her lines", "", func() string { return s.host.Try("grep -r alice /run/maps").Stdout })
}
