package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
)

const complete = `state_dir = "/var/lib/multiip"
run_dir = "/run/multiip"

[controller]

[agent]
linger = "60s"
mode = "reject"      # or "rewrite", "audit"

[gateway]
interval = "10s"
`

func TestSpellingsOfOneConfig(t *testing.T) {
	want, err := Parse("f", complete)
	if err != nil || want.Agent.Linger != time.Minute || want.Gateway.Interval != 10*time.Second || len(want.Roles()) != 3 {
		t.Fatalf("%+v, %v", want, err)
	}
	for _, text := range []string{
		"[controller]\n[agent]\n[gateway]",
		"[Gateway]\n[AGENT]\nMode = 'Reject'\nlinger = '1 m'\n[controller]",
		"controller = {}\nagent.linger = '60s'\ngateway = { max_connections = 16_384, uplink = [] }",
	} {
		if got, err := Parse("f", text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v, %v", text, got, err)
		}
	}
}

func TestAComplaintNamesFileLineAndKey(t *testing.T) {
	for text, want := range map[string]string{
		"\n[agent]\nlingre = '1s'":                        "f:3: agent.lingre: is not a key here: choose among binding,",
		"[agent]\n\nlinger = 60":                          `f:3: agent.linger: "60" is not a duration`,
		"[agent]\nlinger = 60s":                           "f:2: linger: ",
		"[agent]\nlinger = ['1s']":                        "f:2: agent.linger: takes one value",
		"[agent]\nlinger = '1s'\nLinger = '2s'":           "f:3: agent.linger: is given twice",
		"[agent]\nlinger = '1s'\nlinger = '2s'":           "f:3: linger: ",
		"[agent]\nmode = 'drop'":                          `f:2: agent.mode: "drop" is not one of ["reject" "rewrite" "audit"]`,
		"[agent]\nuid_min = 0":                            "f:2: agent.uid_min: ",
		"[agent]\nbypass = ['10.0.0.1/8']":                "f:2: agent.bypass: 10.0.0.1/8 has bits set",
		"[agent]\nstate_dir = '/x'":                       "f:2: agent.state_dir: is not a key here",
		"[agnet]":                                         "f:1: agnet: is not a key here",
		"agent = true":                                    "f:1: agent: is a section",
		"state_dir = 'state'":                             "f:1: state_dir: ",
		"[gateway]\ninterval = '0s'":                      "f:2: gateway.interval: 0s is not from 100ms to 1h",
		"[gateway]\nport_block = 65000":                   "f:2: gateway.port_block: does not fit",
		"[gateway]\npublic = '10.0.0.0/8'":                "f:2: gateway.public: has 16777216 addresses",
		"[[gateway.class]]\nname='a'\n[[gateway.class]]":  "f:3: gateway.class.name: is needed",
		"[[gateway.forward]]\nport = 80\nusr = 'a'":       "f:3: gateway.forward.usr: is not a key here",
		"[controller]\nlisten = '7443'":                   "f:2: controller.listen: ",
		"[controller]\nkeep_usage_days = '1d'":            "f:2: controller.keep_usage_days: must be at least",
		"[controller.etcd]\nusername = 'a'":               "f:1: controller.etcd.endpoints: is missing",
		"[controller]\nledger = 'mysql://a:secret@b'":     "f:2: controller.ledger: is not a URL",
		"[controller.etcd]\npassword = \"secret\\x\" # .": "f:2: password: ",
	} {
		if _, err := Parse("f", text); err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q gives %v, want %s", text, err, want)
		}
	}
}

func TestTheManualsConfigsAreValid(t *testing.T) {
	pages, _ := filepath.Glob("../../../../docs/*.md")
	examples := 0
	for _, page := range append(pages, "../../../../README.md") {
		text, _ := os.ReadFile(page)
		for _, block := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllSubmatch(text, -1) {
			if strings.Contains(string(block[1]), "[[charge]]") { // a tariff
				continue
			}
			examples++
			if _, err := Parse(page, string(block[1])); err != nil {
				t.Error(err)
			}
		}
	}
	if examples < 5 {
		t.Fatalf("only %d examples were found", examples)
	}
}

func FuzzConfig(f *testing.F) {
	f.Add(complete + "[[gateway.class]]\nname = 'a'\nports = [1, '2-3']\n[controller.etcd]\nendpoints = 'x'")
	oneLine := regexp.MustCompile(`^f(:\d+)?: .*$`)
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := Parse("f", text); err != nil && !oneLine.MatchString(err.Error()) {
			t.Fatalf("%q gives %q", text, err)
		}
	})
}
