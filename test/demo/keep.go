package main

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

const keepTime = 8 * time.Hour

const tariff = `name = "demo"
currency = "EUR"
charge = [{name = "Traffic", kind = "volume", per = "GB", price = 0.40}, {name = "Logins", kind = "session", price = 0.05}]
`

// keep lets a person in, and has some users download until they leave.
func (d *demo) keep() {
	names := []string{"alice", "bob", "carol", "dave", "erin"}
	for i, name := range names[2:] {
		d.login.AddUser(name, uint32(1003+i))
	}
	d.gateway.Write("/tmp/tariff.toml", tariff)
	d.gateway.Run("multiip tariff add /tmp/tariff.toml; multiip customer add physics alice bob; multiip quota set --everyone --bytes 20GB")
	var shells []*shell
	for _, name := range names {
		shells = append(shells, d.ssh(name))
	}

	heading("The lab stays until Ctrl-C, or for %.0f hours", keepTime.Hours())
	fmt.Printf("Dashboard:  https://127.0.0.1:%d/   (its certificate is the lab's own, so the browser will ask)\n", lab.Door(0, d.gateway, lab.Inside+":7443"))
	fmt.Printf("Token:      %s\n", d.gateway.Run("multiip token add demo --role admin"))
	fmt.Printf("Log in:     ssh -i %s -p %d -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null alice@127.0.0.1\n",
		lab.Give(d.login, "key", d.login.Read("/usr/local/lab-key")), lab.Door(1, d.gateway, lab.Address(0)+":22"))
	fmt.Printf("Then try:   curl -so /dev/null %s/5000000; multiip me\n", url)

	for end := time.Now().Add(keepTime); time.Now().Before(end); time.Sleep(time.Second) {
		i := rand.N(len(shells))
		shells[i].Say(fmt.Sprintf("curl -m 5 -so /dev/null %s/%d", url, rand.N(3_000_000)/(1+i)))
	}
}
