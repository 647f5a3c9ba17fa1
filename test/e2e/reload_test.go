package e2e

import (
	"strings"
	"syscall"
	"testing"

	"github.com/multiip/multiip/test/internal/lab"
)

func TestReloading(t *testing.T) {
	c := settings{top: `metrics = "127.0.0.1:9377"`}
	s := single(t, c, natPool)
	s.host.Session("alice")
	want, reloads := s.exchange(s.host, alice, echo, 1, 100), 0
	reload := func(config, outcome string) {
		t.Helper()
		s.host.Write(lab.ConfigPath, config)
		s.daemon.Signal(syscall.SIGHUP)
		reloads++
		await(t, "reloads", reloads, func() int {
			return strings.Count(s.daemon.Output(), "reloaded the config") + strings.Count(s.daemon.Output(), "keeping the old config")
		})
		last := s.daemon.Output()[strings.LastIndex(s.daemon.Output(), ` config"`)-20:]
		contains(t, last, outcome)
		s.host.Write(lab.ConfigPath, c.forAll())
		s.host.Run("multiip status --wait 30s")
		want = want.plus(s.exchange(s.host, alice, echo, 1, 100))
		s.awaitUsage("", map[string]counts{"alice": want})
	}
	get := func(path string) string { return s.host.Run("curl -s 127.0.0.1:9377" + path) }

	s.host.Write("/tmp/bad.toml", "[agent]\nmode = 'rejcet'")
	refuses(t, s.host, "multiip config check --config /tmp/bad.toml", "bad.toml:2: agent.mode")
	contains(t, s.host.Run("multiip config check"), "is valid")
	reload(s.host.Read("/tmp/bad.toml"), "agent.mode")
	contains(t, get("/metrics"), "multiip_process_config_refused 1")
	s.host.Listen(root, ":7443")
	reload(settings{top: c.top, controller: `listen = ":7443"`}.forAll(), "address already in use")
	reload(settings{top: c.top + "\nhost = 'other'"}.forAll(), "only with a restart")
	contains(t, get("/metrics"), "multiip_agent_logins_total 1\n") // it has run on

	tls := lab.Certificates(s.host, lab.Edge)
	c.agent, c.controller = `mode = "audit"`, "listen = ':7444'\ntls_cert = '"+tls+"/lab.crt'\ntls_key = '"+tls+"/lab.key'"
	reload(c.forAll(), "reloaded")
	s.sends(bob, echo, lab.Edge)
	equal(t, "the site's certificate", s.outside.Run("curl -s -w '%{http_code}' --cacert "+tls+"/ca.crt https://"+lab.Edge+":7444/api/v1/ready"), "204")
	s.outside.Join(s.host, "agent") // by the pinned authority
	contains(t, get("/metrics"), "multiip_process_config_refused 0", `multiip_controller_pool_held{pool="pool0"} 1`)
	equal(t, "health", []string{get("/healthz"), get("/readyz")}, []string{"alive", "ready"})

	// With no controller, the other roles are alive and not ready.
	s.daemon.Stop(syscall.SIGTERM)
	s.host.Write(lab.ConfigPath, c.top+"\n"+c.forAgent())
	s.host.Launch().Await("cannot reach the controller")
	await(t, "health", "alive", func() string { return s.host.Try("curl -s 127.0.0.1:9377/healthz").Stdout })
	contains(t, get("/readyz"), "the agent is not ready")
}
