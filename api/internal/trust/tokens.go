package trust

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/mirror"
)

const (
	// TokenPrefix tells a token from a host's secret, and lets scanners find one that has leaked.
	TokenPrefix = "multiip_"

	maxTokens = 10_000
	// A token's oldest sign-in ends when it has maxSignIns others.
	maxSignIns = 20
	signInLife = 12 * time.Hour
)

// Token is what a person's or a program's secret allows.
type Token struct {
	Name     string    `json:"name"`
	Role     string    `json:"role"`
	Customer string    `json:"customer,omitempty"`
	Created  time.Time `json:"created"`
	Expires  time.Time `json:"expires"`
}

type storedToken struct {
	Token
	// Attempt is the hash of the key by which the request for it may be repeated.
	Attempt string `json:"attempt,omitempty"`
}

// signIn is a browser's stand-in for a token.
type signIn struct {
	Token   string    `json:"token"` // its hash
	Expires time.Time `json:"expires"`
}

func attemptOf(key string) string {
	if key == "" {
		return ""
	}
	return Hash(key)
}

// AddToken stores a token, and returns its secret. That cannot be told twice,
// so a request that is repeated with the same key replaces the token.
func (s *Store) AddToken(ctx context.Context, token Token, key string) (string, error) {
	secret, stored := TokenPrefix+rand.Text(), storedToken{token, attemptOf(key)}
	return secret, s.mirror.Do(ctx, func(tx *mirror.Tx) error {
		for hash, old := range s.tokens {
			switch {
			case tx.Now.After(old.Expires), old.Name == token.Name && key != "" && old.Attempt == stored.Attempt:
				s.dropToken(tx, hash)
			case old.Name == token.Name:
				return fault.Conflict.Errorf("there is a token named %s: choose another name, or run `multiip token revoke %[1]s`", token.Name)
			}
		}
		if len(s.tokens) >= maxTokens {
			return fault.Conflict.Errorf("there are %d tokens, which is the limit: revoke some", maxTokens)
		}
		mirror.Put(tx, keyToken+Hash(secret), stored)
		return nil
	})
}

// RevokeToken ends a token, and every sign-in that was made with it.
func (s *Store) RevokeToken(ctx context.Context, name string) error {
	return s.mirror.Do(ctx, func(tx *mirror.Tx) error {
		for hash, token := range s.tokens {
			if token.Name == name {
				s.dropToken(tx, hash)
				return nil
			}
		}
		return fault.NotFound.Errorf("there is no token named %.60q: see `multiip token list`", name)
	})
}

func (s *Store) dropToken(tx *mirror.Tx, hash string) {
	tx.Delete(keyToken + hash)
	for key, in := range s.signIns {
		if in.Token == hash {
			tx.Delete(keySignIn + key)
		}
	}
}

// Tokens returns those that have not expired, by name.
func (s *Store) Tokens(ctx context.Context) ([]Token, error) {
	return mirror.Do(ctx, s.mirror, func(tx *mirror.Tx) (tokens []Token, _ error) {
		for _, token := range s.tokens {
			if tx.Now.Before(token.Expires) {
				tokens = append(tokens, token.Token)
			}
		}
		slices.SortFunc(tokens, func(a, b Token) int { return cmp.Compare(a.Name, b.Name) })
		return tokens, nil
	})
}

// CheckToken is [Store.Check] for a token.
func (s *Store) CheckToken(secret string) (Token, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	token := s.tokens[Hash(secret)]
	return token.Token, s.mirror.Now().Before(token.Expires)
}

// SignIn lets a secret stand for a token's, and returns until when.
func (s *Store) SignIn(ctx context.Context, tokenSecret, secret string) (time.Time, error) {
	return mirror.Do(ctx, s.mirror, func(tx *mirror.Tx) (time.Time, error) {
		in, others := signIn{Hash(tokenSecret), tx.Now.Add(signInLife)}, 0
		newestFirst := func(a, b string) int { return s.signIns[b].Expires.Compare(s.signIns[a].Expires) }
		for _, key := range slices.SortedFunc(maps.Keys(s.signIns), newestFirst) {
			old := s.signIns[key]
			if old.Token == in.Token {
				others++
			}
			if tx.Now.After(old.Expires) || old.Token == in.Token && others > maxSignIns {
				tx.Delete(keySignIn + key)
			}
		}
		mirror.Put(tx, keySignIn+Hash(secret), in)
		return in.Expires, nil
	})
}

// SignOut undoes [Store.SignIn].
func (s *Store) SignOut(ctx context.Context, secret string) error {
	return s.mirror.Do(ctx, func(tx *mirror.Tx) error {
		tx.Delete(keySignIn + Hash(secret))
		return nil
	})
}

// CheckSignIn is [Store.Check] for the secret of a sign-in.
func (s *Store) CheckSignIn(secret string) (Token, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	in, now := s.signIns[Hash(secret)], s.mirror.Now()
	token := s.tokens[in.Token]
	return token.Token, now.Before(in.Expires) && now.Before(token.Expires)
}
