// Package trust keeps what lets controllers and their callers know each other: the certificate
// authority, join tokens, hosts' credentials and people's tokens. Secrets are stored as hashes.
package trust

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/mirror"
)

const (
	format = 1

	keyAuthority  = "authority"
	keyInvitation = "invitation/" // + hash of its secret
	keyCredential = "credential/" // + hash of its secret
	keyToken      = "token/"      // + hash of its secret
	keySignIn     = "sign-in/"    // + hash of its secret
)

// Invitation is what a join token allows.
type Invitation struct {
	// Host, if set, is the only name that may join, and may replace a host of that name.
	Host    string    `json:"host,omitempty"`
	Roles   []string  `json:"roles"`
	Uses    int       `json:"uses"`
	Expires time.Time `json:"expires"`
	// Attempt is as in a token.
	Attempt string `json:"attempt,omitempty"`
}

// Credential is what a host's secret allows.
type Credential struct {
	Host   string    `json:"host"`
	Roles  []string  `json:"roles"`
	Joined time.Time `json:"joined"`
}

// Hash is the form in which a secret is stored. Secrets are random, so it need not be slow.
func Hash(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

// Store is one process's access to them all.
type Store struct {
	mirror *mirror.Mirror

	// The mirror's goroutine writes under mu, and so may read without it.
	mu          sync.RWMutex
	authority   *Authority
	invitations map[string]Invitation
	credentials map[string]Credential
	tokens      map[string]storedToken
	signIns     map[string]signIn
}

// NewStore returns a store on the keys below prefix.
func NewStore(client *clientv3.Client, prefix string) *Store {
	s := &Store{invitations: map[string]Invitation{}, credentials: map[string]Credential{}, tokens: map[string]storedToken{}, signIns: map[string]signIn{}}
	s.mirror = mirror.New(client, prefix, format, (*view)(s))
	return s
}

// Run serves the other methods until ctx ends.
func (s *Store) Run(ctx context.Context) error { return s.mirror.Run(ctx) }

type view Store

func (v *view) Settled(int64) {}

func (v *view) Set(key string, value []byte) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if hash, is := strings.CutPrefix(key, keyInvitation); is {
		return mirror.SetEntry(v.invitations, hash, value)
	}
	if hash, is := strings.CutPrefix(key, keyCredential); is {
		return mirror.SetEntry(v.credentials, hash, value)
	}
	if hash, is := strings.CutPrefix(key, keyToken); is {
		return mirror.SetEntry(v.tokens, hash, value)
	}
	if hash, is := strings.CutPrefix(key, keySignIn); is {
		return mirror.SetEntry(v.signIns, hash, value)
	}
	if key == keyAuthority {
		if v.authority = nil; value != nil {
			return json.Unmarshal(value, &v.authority)
		}
	}
	return nil
}

// Authority returns the certificate authority, which the first controller to ask makes.
func (s *Store) Authority(ctx context.Context) (*Authority, error) {
	return mirror.Do(ctx, s.mirror, func(tx *mirror.Tx) (*Authority, error) {
		if s.authority == nil {
			authority, err := newAuthority(tx.Now)
			if err != nil {
				return nil, err
			}
			mirror.Put(tx, keyAuthority, authority)
		}
		return s.authority, nil
	})
}

// Invite stores an invitation, and returns its secret. The key is as for [Store.AddToken].
func (s *Store) Invite(ctx context.Context, invitation Invitation, key string) (string, error) {
	secret := rand.Text()
	invitation.Attempt = attemptOf(key)
	return secret, s.mirror.Do(ctx, func(tx *mirror.Tx) error {
		for hash, old := range s.invitations {
			if tx.Now.After(old.Expires) || key != "" && old.Attempt == invitation.Attempt {
				tx.Delete(keyInvitation + hash)
			}
		}
		mirror.Put(tx, keyInvitation+Hash(secret), invitation)
		return nil
	})
}

// Invited reports, without asking etcd, whether a secret is that of an invitation.
func (s *Store) Invited(secret string) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	_, found := s.invitations[Hash(secret)]
	return found
}

// ErrUninvited is the answer to a join token that does not work.
var ErrUninvited = fault.Denied.Errorf("the join token has expired or is used up: make another with `multiip host token`")

// Join uses an invitation to give a host the credential whose secret has a hash.
// Taken says that a host of that name is known in some other way.
func (s *Store) Join(ctx context.Context, secret, host, hash string, taken bool) (Credential, error) {
	if raw, err := hex.DecodeString(hash); err != nil || len(raw) != sha256.Size {
		return Credential{}, fault.Invalid.Errorf("a credential's hash is SHA-256 in hexadecimal")
	}
	return mirror.Do(ctx, s.mirror, func(tx *mirror.Tx) (Credential, error) {
		invitation, invited := s.invitations[Hash(secret)]
		switch old, again := s.credentials[hash]; {
		case again && old.Host == host: // a retry
			return old, nil
		case again || !invited || invitation.Uses < 1 || tx.Now.After(invitation.Expires):
			return old, ErrUninvited
		case invitation.Host != "" && invitation.Host != host:
			return old, fault.Denied.Errorf("the join token is for %s, and this host is %s: set host in the config, or make another token", invitation.Host, host)
		}
		if replaced := s.revoke(tx, host); (replaced || taken) && invitation.Host == "" {
			return Credential{}, fault.Conflict.Errorf("there is a host named %s: to replace it, make a token with `multiip host token --host %[1]s`", host)
		}
		invitation.Uses--
		mirror.Put(tx, keyInvitation+Hash(secret), invitation)
		credential := Credential{host, invitation.Roles, tx.Now}
		mirror.Put(tx, keyCredential+hash, credential)
		return credential, nil
	})
}

// Revoke ends a host's credential, and reports whether it had one.
func (s *Store) Revoke(ctx context.Context, host string) (bool, error) {
	return mirror.Do(ctx, s.mirror, func(tx *mirror.Tx) (bool, error) { return s.revoke(tx, host), nil })
}

func (s *Store) revoke(tx *mirror.Tx, host string) (had bool) {
	for hash, credential := range s.credentials {
		if credential.Host == host {
			tx.Delete(keyCredential + hash)
			had = true
		}
	}
	return had
}

// Check returns the credential that has a secret. It does not ask etcd, so it works while etcd does not.
func (s *Store) Check(secret string) (Credential, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	credential, found := s.credentials[Hash(secret)]
	return credential, found
}

// Credentials returns every credential.
func (s *Store) Credentials(ctx context.Context) ([]Credential, error) {
	return mirror.Do(ctx, s.mirror, func(*mirror.Tx) ([]Credential, error) {
		return slices.Collect(maps.Values(s.credentials)), nil
	})
}

// Snapshot returns the whole store.
func (s *Store) Snapshot(ctx context.Context) (mirror.Snapshot, error) {
	return mirror.Do(ctx, s.mirror, func(tx *mirror.Tx) (mirror.Snapshot, error) { return tx.Snapshot(), nil })
}

// Restore replaces the whole store.
func (s *Store) Restore(ctx context.Context, snapshot mirror.Snapshot) error {
	return s.mirror.Do(ctx, func(tx *mirror.Tx) error { return tx.Restore(snapshot) })
}
