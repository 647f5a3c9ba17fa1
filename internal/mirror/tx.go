package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/internal/fault"
)

// doTimeout bounds a [Mirror.Do] whose caller set no deadline.
const doTimeout = 5 * time.Second

// Tx is one decision. What it puts shows in the view at once.
type Tx struct {
	// Now is later than the Now of every decision before it.
	Now time.Time

	m       *Mirror
	changes []change
	err     error
}

// change is a write, and what it replaced. A nil value is no key.
type change struct {
	Key   string          `json:"key"`
	Value json.RawMessage `json:"value,omitempty"`
	old   []byte
}

// Put stores value as JSON.
func Put[T any](tx *Tx, key string, value T) {
	raw, err := json.Marshal(value)
	if err != nil {
		tx.err = errors.Join(tx.err, err)
		return
	}
	tx.write(key, raw)
}

// Delete removes a key, if it exists.
func (tx *Tx) Delete(key string) { tx.write(key, nil) }

// Snapshot is every key with its value, at one time.
type Snapshot struct {
	Format int                        `json:"format"`
	Time   time.Time                  `json:"time"`
	Values map[string]json.RawMessage `json:"values"`
}

// Snapshot returns what the mirror has.
func (tx *Tx) Snapshot() Snapshot {
	s := Snapshot{tx.m.format, tx.Now, make(map[string]json.RawMessage, len(tx.m.values))}
	for key, value := range tx.m.values {
		s.Values[key] = value
	}
	return s
}

// Restore replaces every key.
func (tx *Tx) Restore(s Snapshot) error {
	if s.Format > tx.m.format {
		return fault.Invalid.Errorf("the backup has format %d, and this multiip reads up to %d: upgrade multiip", s.Format, tx.m.format)
	}
	for key := range tx.m.values {
		if s.Values[key] == nil {
			tx.Delete(key)
		}
	}
	for key, value := range s.Values {
		tx.write(key, value)
	}
	tx.m.clock.atLeast(s.Time)
	return tx.err
}

func (tx *Tx) write(key string, value []byte) {
	old := tx.m.values[key]
	if string(old) == string(value) {
		return
	}
	if err := tx.m.set(key, value); err != nil {
		tx.err = errors.Join(tx.err, err)
		return
	}
	tx.changes = append(tx.changes, change{key, value, old})
}

// undo takes provisional changes out of the view.
func (m *Mirror) undo(changes []change) {
	for _, c := range slices.Backward(changes) {
		_ = m.set(c.Key, c.old) // the view has accepted this value before
	}
}

type request struct {
	decide    func(*Tx) error
	abandoned atomic.Bool
	verdict   error // of the latest call of decide
	done      chan error
}

// Do calls decide with the view at its newest, and commits what it wrote unless
// it fails. The result and the failure alike are linearizable. Decide may be
// called several times, so it must have no effect but through the Tx.
//
// After an error of kind Unavailable, the writes may or may not have happened.
func Do[T any](ctx context.Context, m *Mirror, decide func(*Tx) (T, error)) (T, error) {
	var result, none T
	err := m.Do(ctx, func(tx *Tx) (err error) {
		result, err = decide(tx)
		return err
	})
	if err != nil {
		return none, err
	}
	return result, nil
}

// Do is the function [Do] for a decision with no result.
func (m *Mirror) Do(ctx context.Context, decide func(*Tx) error) error {
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, doTimeout)
		defer cancel()
	}
	r := &request{decide: decide, done: make(chan error, 1)}
	select {
	case m.queue <- r:
		select {
		case err := <-r.done:
			return err
		case <-ctx.Done():
		}
	case <-ctx.Done():
	}
	r.abandoned.Store(true)
	return unavailable(ctx.Err())
}

func unavailable(err error) error {
	return fault.Unavailable.Errorf("etcd does not answer: %w", err)
}
