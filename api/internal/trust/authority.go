package trust

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"time"
)

// ServerName is in every controller's certificate. Hosts check it and the
// authority, so a controller may have any address.
const ServerName = "controller.multiip.invalid"

const (
	// A certificate is made anew at each start, and must outlast any uptime.
	lifetimeYears = 30
	// backdating allows for hosts whose clocks are behind.
	backdating = 365 * 24 * time.Hour
)

// Authority signs the controllers' certificates. Both fields are DER.
type Authority struct {
	Certificate []byte `json:"certificate"`
	Key         []byte `json:"key"`
}

func template(name string, now time.Time) *x509.Certificate {
	return &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotBefore: now.Add(-backdating), NotAfter: now.AddDate(lifetimeYears, 0, 0)}
}

func newAuthority(now time.Time) (*Authority, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	self := template("multiip authority", now)
	self.IsCA, self.BasicConstraintsValid, self.MaxPathLenZero, self.KeyUsage = true, true, true, x509.KeyUsageCertSign
	certificate, err1 := x509.CreateCertificate(rand.Reader, self, self, &key.PublicKey, key)
	private, err2 := x509.MarshalECPrivateKey(key)
	return &Authority{certificate, private}, errors.Join(err1, err2)
}

// Fingerprint is what a join token pins.
func Fingerprint(certificate []byte) string { return Hash(string(certificate)) }

// Issue returns a controller's certificate for some names and addresses, with the authority's behind it.
func (a *Authority) Issue(names []string) (tls.Certificate, error) {
	parent, err1 := x509.ParseCertificate(a.Certificate)
	signer, err2 := x509.ParseECPrivateKey(a.Key)
	key, err3 := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err := errors.Join(err1, err2, err3); err != nil {
		return tls.Certificate{}, err
	}
	leaf := template("multiip controller", time.Now())
	leaf.DNSNames, leaf.KeyUsage, leaf.ExtKeyUsage = []string{ServerName}, x509.KeyUsageDigitalSignature, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			leaf.IPAddresses = append(leaf.IPAddresses, ip)
		} else {
			leaf.DNSNames = append(leaf.DNSNames, name)
		}
	}
	certificate, err := x509.CreateCertificate(rand.Reader, leaf, parent, &key.PublicKey, signer)
	return tls.Certificate{Certificate: [][]byte{certificate, a.Certificate}, PrivateKey: key}, err
}

// Pinned returns the settings of a client that trusts only the authority with a fingerprint.
func Pinned(fingerprint string) *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		ServerName:         ServerName,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection does it, against the pin in place of the system's roots
		VerifyConnection: func(state tls.ConnectionState) error {
			chain := state.PeerCertificates
			root := chain[len(chain)-1]
			if Fingerprint(root.Raw) != fingerprint {
				return errors.New("its certificate is not from the authority that the join token named")
			}
			roots := x509.NewCertPool()
			roots.AddCert(root)
			_, err := chain[0].Verify(x509.VerifyOptions{Roots: roots, DNSName: ServerName})
			return err
		},
	}
}
