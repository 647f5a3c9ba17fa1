package lab

import (
	"fmt"
	"strings"
)

// StartPostgres starts Debian's PostgreSQL with an empty database, which trusts
// anyone, and returns its URL by way of an address of the machine.
func (m *Machine) StartPostgres(address string) string {
	m.t.Helper()
	m.Start(`PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -n 1):$PATH
		as='setpriv --reuid postgres --regid postgres --clear-groups'
		$as initdb --no-sync -E UTF8 -A trust /tmp/pg >/dev/null
		echo 'host all all all trust' >>/tmp/pg/pg_hba.conf
		exec $as postgres -D /tmp/pg -h '*' -k /tmp -c dynamic_shared_memory_type=mmap`).Await("ready to accept connections")
	return "postgres://postgres@" + address + "/postgres?sslmode=disable"
}

// Certificates makes an authority, and one certificate for some addresses, in /usr/local/NAME, which all machines see.
func Certificates(m *Machine, addresses ...string) (dir string) {
	dir = "/usr/local/tls-" + m.id
	const key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "
	m.Run(`mkdir ` + dir + `; cd ` + dir + `
		openssl req -x509 ` + key + `-subj /CN=authority -keyout ca.key -out ca.crt
		openssl req -x509 ` + key + `-subj /CN=lab -keyout lab.key -out lab.crt -CA ca.crt -CAkey ca.key \
			-addext basicConstraints=CA:false -addext subjectAltName=IP:` + strings.Join(addresses, ",IP:"))
	return dir
}

// StartEtcd starts Debian's etcd as the nth of the members at some addresses.
// With a folder from [Certificates], clients must use TLS and show a certificate.
func (m *Machine) StartEtcd(n int, members []string, tls string) *Process {
	var cluster []string
	for i, address := range members {
		cluster = append(cluster, fmt.Sprintf("m%d=http://%s:2380", i, address))
	}
	clients, flags := "http://"+members[n]+":2379", ""
	if tls != "" {
		clients = "https://" + members[n] + ":2379"
		flags = fmt.Sprintf(" --client-cert-auth --trusted-ca-file %s/ca.crt --cert-file %[1]s/lab.crt --key-file %[1]s/lab.key", tls)
	}
	return m.Start(fmt.Sprintf("ETCD_UNSUPPORTED_ARCH=$(dpkg --print-architecture) exec etcd --name m%d --data-dir /var/lib/multiip/member --initial-cluster %s --pre-vote"+
		" --listen-peer-urls http://%s:2380 --initial-advertise-peer-urls http://%[3]s:2380 --listen-client-urls %s --advertise-client-urls %[4]s%s",
		n, strings.Join(cluster, ","), members[n], clients, flags))
}
