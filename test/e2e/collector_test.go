package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/test/internal/lab"
)

// collecting returns a [collector] section with an exporter for each name and address.
func collecting(exporters ...string) string {
	section := "\n[collector]\ninterval = \"300ms\"\n"
	for pair := range slices.Chunk(exporters, 2) {
		section += fmt.Sprintf("[[collector.exporter]]\nname = %q\naddress = %q\n", pair[0], pair[1])
	}
	return section
}

// softflowd starts that probe on a link, and returns a function that has it export all that it has seen.
func softflowd(t *testing.T, m *lab.Machine, link, collector string, version int) (export func()) {
	socket := fmt.Sprintf("/tmp/softflowd-%s-%d", link, version)
	control := "softflowctl -c " + socket
	m.Start(fmt.Sprintf("exec softflowd -d -6 -i %s -v %d -A milli -n %s -c %s port 7 or dst ff02::9", link, version, lab.At(collector, 2055), socket))
	await(t, "softflowd", 0, func() int { return m.Try(control + " statistics").Code })
	filler := must(m.Dial(root, "udp", "", "[ff02::9%"+m.Run("ip -o link show "+link+" | cut -d: -f1")+"]:9"))(t)
	return func() {
		t.Helper()
		// It is handed packets only when they fill a block of the kernel's ring.
		await(t, "softflowd to see the filler", true, func() bool {
			for range 2000 {
				must(filler.Write(make([]byte, 200)))(t)
			}
			return strings.Contains(m.Run(control+" dump-flows"), "ff02::9")
		})
		m.Run(control + " expire-all")
	}
}

func TestRealProbesGiveExactTotalsToWhoeverHeldTheAddress(t *testing.T) {
	exporters := collecting("v5", "127.0.0.1", "v9", lab.Inside, "ipfix", lab.Edge, "nfprobe", "::1")
	s := split(t, settings{gateway: "[[class]]\nname = \"echo\"\nports = 7" + exporters}, "10.77.0.1/32 --nat --quarantine 3s", lab.Pool6)
	probes := []func(){
		softflowd(t, s.gateway, "lan", "127.0.0.1", 5), softflowd(t, s.gateway, "lan", lab.Inside, 9), softflowd(t, s.gateway, "lan", lab.Edge, 10),
	}
	s.gateway.Write("/tmp/nfprobe.conf", "pcap_interface: lan\npcap_filter: port 7\nplugins: nfprobe\nnfprobe_receiver: [::1]:4739\nnfprobe_version: 10\n"+
		"aggregate: src_host,dst_host,src_port,dst_port,proto,tos\nnfprobe_timeouts: udp=1:expint=1\n")
	s.gateway.Start("exec pmacctd -f /tmp/nfprobe.conf").Await("link type is")

	session := s.host.Session("alice")
	v4 := map[string]counts{"alice": s.exchange(s.host, alice, echo, 3, 100)}
	all := map[string]counts{"alice": v4["alice"].plus(s.exchange(s.host, alice, echo6, 5, 200))}
	session.Finish()
	s.awaitHolders()
	await(t, "the address's next holder", "10.77.0.1", func() string { return s.host.Session("bob").Address() })
	v4["bob"] = s.exchange(s.host, bob, echo, 7, 1000)
	all["bob"] = v4["bob"]
	for _, export := range probes { // alice's records come while bob has her address
		export()
	}
	s.awaitUsage("--meter flows:v5", v4)
	for _, meter := range []string{"v9", "ipfix", "nfprobe"} {
		s.awaitUsage("--meter flows:"+meter, all)
	}
	s.awaitUsage("--meter flows:ipfix --by class", map[string]counts{"echo": all["alice"].plus(all["bob"])})
	s.awaitUsage("", all) // billed once
}

func TestFlowsAfterNATAreTraced(t *testing.T) {
	for name, nat := range map[string]string{"by port blocks": "port_block = 100", "by the NAT log": ""} {
		t.Run(name, func(t *testing.T) {
			s := split(t, settings{gateway: nat + collecting("edge", "127.0.0.1")}, natPool)
			export := softflowd(t, s.gateway, "wan", "127.0.0.1", 10)
			s.host.Session("alice")
			s.host.Session("bob")
			time.Sleep(2 * time.Second) // past the slack at the start of the NAT log
			want := map[string]counts{
				"alice": s.exchange(s.host, alice, echo, 3, 100), "bob": s.exchange(s.host, bob, echo, 4, 300),
				"no record": s.exchange(s.gateway, root, echo, 1, 64),
			}
			export()
			s.awaitUsage("--meter flows:edge", want)
		})
	}
}

// device returns an IPFIX exporter on a machine, and a function that makes it
// tell of some bytes that an address has just sent. That returns the
// datagram, which has the template if it is the first, or of 2 bytes.
func device(t *testing.T, address string) func(bytes uint64) []byte {
	var last []byte
	encoder := flowwire.Encoder{Domain: 7, Send: func(message []byte) { last = slices.Clone(message) }}
	return func(bytes uint64) []byte {
		now := time.Now().Add(time.Millisecond)
		if bytes == 2 {
			encoder.Retell()
		}
		encoder.Flow(flowwire.Flow{
			Src: netip.AddrPortFrom(must(netip.ParseAddr(address))(t), 4000), Dst: netip.MustParseAddrPort(echo), Protocol: syscall.IPPROTO_UDP,
			Count: flowwire.Count{Bytes: bytes, Packets: 1}, Start: now, End: now,
		})
		encoder.Flush()
		return last
	}
}

func TestACollectorSurvivesRestartsCopiesLossAndStrangers(t *testing.T) {
	s := single(t, settings{top: `metrics = "127.0.0.1:9377"`, gateway: collecting("router", "127.0.0.1") + "sampling_rate = 10"}, natPool)
	record := device(t, s.host.Session("alice").Address())
	conn := must(s.host.Dial(root, "udp", "", "127.0.0.1:2055"))(t)
	send := func(to net.Conn, datagrams ...[]byte) {
		for _, datagram := range datagrams {
			must(to.Write(datagram))(t)
		}
	}
	expect := func(bytes, packets int64) {
		t.Helper()
		s.awaitUsage("--meter flows:router", map[string]counts{"alice": {BytesOut: 10 * bytes, PacketsOut: 10 * packets}})
	}
	record(1000) // before the collector listened
	early, template := record(1), record(2)
	send(conn, early)
	time.Sleep(time.Second)
	s.restart(syscall.SIGTERM, nil)
	send(conn, template, template, early[:len(early)-3], []byte("\x00\x0a junk"))
	expect(3, 2)

	s.restart(syscall.SIGKILL, nil)
	send(conn, record(4))
	expect(7, 3)
	time.Sleep(2 * time.Second) // for which a missing datagram is awaited
	row := lab.JSON[usage](s.host, "usage --meter flows:router")[0]
	equal(t, "estimated, and incomplete", []bool{row.Estimated, row.Incomplete}, []bool{true, false})

	record(8)
	send(must(s.host.Dial(root, "udp", "127.0.0.2", "127.0.0.1:2055"))(t), record(16))
	if _, err := must(s.host.Dial(alice, "udp", "", "127.0.0.1:2055"))(t).Write(record(32)); err == nil {
		t.Fatal("a user could send to the collector")
	}
	send(conn, record(64))
	expect(71, 4)
	await(t, "a gap", true, func() bool {
		return strings.Contains(s.host.Run("multiip usage --gaps --meter flows:router"), "sequence numbers skip 3")
	})
	contains(t, s.host.Run("curl -s 127.0.0.1:9377/metrics"), "multiip_collector_unlisted_total 1")
	s.daemon.Stop(syscall.SIGTERM)
	equal(t, "tables after a reset", s.host.Run("multiip reset >/dev/null; nft list tables"), "")
}

func TestFilesOfRealProgramsAreImportedOnce(t *testing.T) {
	s := split(t, settings{}, natPool)
	g := s.gateway
	g.Write("/tmp/nfacctd.conf", "nfacctd_port: 2056\nplugins: print[csv], print[json]\nprint_output[json]: json\nprint_output[csv]: csv\n"+
		"aggregate: src_host,dst_host,src_port,dst_port,proto,timestamp_start,timestamp_end\n"+
		"print_output_file[csv]: /tmp/pmacct.csv\nprint_output_file[json]: /tmp/pmacct.json\nprint_output_file_append: true\nprint_refresh_time: 1\n")
	g.Start("exec nfacctd -f /tmp/nfacctd.conf").Await("waiting for NetFlow")
	nfcapd := g.Start("mkdir /tmp/nf; exec nfcapd -w /tmp/nf -p 2055 -R 127.0.0.1/2056").Await("Startup")
	capture := g.Start("exec tcpdump -Z root -i lo --immediate-mode -U -w /tmp/exports.pcap udp port 2055").Await("listening")
	export := softflowd(t, g, "lan", "127.0.0.1", 10)
	s.host.Session("alice")
	s.host.Session("bob")
	time.Sleep(time.Second)
	want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 3, 100), "bob": s.exchange(s.host, bob, echo, 4, 300)}
	export()
	await(t, "pmacct's rows", 8, func() int { return strings.Count(g.Read("/tmp/pmacct.json")+g.Read("/tmp/pmacct.csv"), lab.Server) })
	nfcapd.Stop(syscall.SIGTERM)
	capture.Stop(syscall.SIGINT)
	g.Run("cd /tmp; nfdump -R nf -o csv >nfdump.csv; nfdump -R nf -o json >nfdump.json; gzip -k exports.pcap nfdump.csv")

	type result struct{ Added, Known int }
	files := []string{"nfdump.csv", "nfdump.csv.gz", "nfdump.json", "pmacct.csv", "pmacct.json", "exports.pcap", "exports.pcap.gz"}
	for _, file := range files {
		command := fmt.Sprintf("flows import --meter %s /tmp/%[1]s", file)
		equal(t, file, append(lab.JSON[result](g, command), lab.JSON[result](g, command)...), []result{{4, 0}, {0, 4}})
		equal(t, file, s.usage("--meter file:"+file), want)
		annotated := g.Run("multiip flows annotate </tmp/" + file)
		equal(t, "names in "+annotated, []int{strings.Count(annotated, "alice"), strings.Count(annotated, "bob")}, []int{2, 2})
	}
	g.Run("cd /tmp; multiip flows import " + strings.Join(files, " "))
	equal(t, "the same flows in every form", s.usage("--meter file:import"), want)
	s.awaitUsage("", want)

	type decoded struct {
		Dst   string
		Bytes int64
	}
	s.daemon.Stop(syscall.SIGTERM)
	var bytes int64
	for _, record := range lab.JSON[decoded](g, "flows decode /tmp/exports.pcap") {
		if record.Dst != "ff02::9" {
			bytes += record.Bytes
		}
	}
	equal(t, "decoded bytes", bytes, 2*(want["alice"].BytesIn+want["bob"].BytesIn))
	g.Serve("")
	g.Run(`cd /tmp; (grep -v ff02 pmacct.csv | sed '4s/10\.77/10.777/') >bad.csv`)
	refuses(t, g, "multiip flows import --meter bad /tmp/pmacct.json /tmp/bad.csv", "nothing was imported", "bad.csv", "4", "10.777")
	equal(t, "usage from a refused import", s.usage("--meter file:bad"), map[string]counts{})
	contains(t, g.Run("script -qc 'multiip flows import /tmp/nfdump.csv' /dev/null"), "Importing: 100%")
}
