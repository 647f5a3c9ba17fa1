// Package mirror keeps a prefix of etcd in memory and changes it by
// linearizable transactions, from any number of processes.
//
// Every commit rewrites the prefix's head key, on the condition that the head
// is still at the revision that the mirror has seen. So a decision may rest on
// anything in memory: if another process changed any key meanwhile, the commit
// fails, the mirror catches up, and the decision is made again. Decisions that
// queue up while one commit is in flight share the next.
package mirror

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/pace"
)

const (
	headKey    = "head"
	redoPrefix = "redo/"

	// requestTimeout bounds one request to etcd, so that a member that has lost
	// its peers cannot hold up the queue.
	requestTimeout = 3 * time.Second
	loadTimeout    = 30 * time.Second
)

// View is the typed form of the keys. Its methods run on the mirror's goroutine.
type View interface {
	// Set shows a key's new value, or nil for none. A value may be provisional:
	// when its commit fails, the old one is set again.
	Set(key string, value []byte) error
	// Settled says that all values set so far are in etcd. Every process gives
	// the same state the same revision.
	Settled(revision int64)
}

// SetEntry is what [View.Set] does for keys whose values are the entries of a map.
func SetEntry[T any](entries map[string]T, name string, value []byte) error {
	if value == nil {
		delete(entries, name)
		return nil
	}
	var entry T
	if err := json.Unmarshal(value, &entry); err != nil {
		return err
	}
	entries[name] = entry
	return nil
}

// head is the value of the head key.
type head struct {
	Format int       `json:"format"`
	Time   time.Time `json:"time"`
	// Redo is the number of staged chunks that are committed but not yet
	// applied, under the name Stage.
	Redo  int    `json:"redo,omitempty"`
	Stage string `json:"stage,omitempty"`
}

// Mirror is one process's copy of a prefix.
type Mirror struct {
	client  *clientv3.Client
	prefix  string
	format  int
	view    View
	queue   chan *request
	clock   clock
	trouble pace.Trouble

	// The rest belongs to the goroutine in Run.
	values   map[string][]byte
	head     head
	headRev  int64 // the revision that last changed the head
	revision int64 // values are etcd's as of this revision
	events   clientv3.WatchChan
}

// New returns a mirror of the keys under prefix, which are in the given format
// version. It does nothing until [Mirror.Run].
func New(client *clientv3.Client, prefix string, format int, view View) *Mirror {
	return &Mirror{
		client: client, prefix: prefix, format: format, view: view,
		queue:   make(chan *request, maxOps),
		trouble: pace.Trouble{Task: "use etcd"},
		values:  map[string][]byte{},
	}
}

// Now returns the time by a clock that never runs backwards, across restarts
// and across the processes that share the prefix.
func (m *Mirror) Now() time.Time { return m.clock.now() }

// Trouble returns why the mirror has lost touch with etcd, or nil.
func (m *Mirror) Trouble() error { return m.trouble.Err() }

// Run serves [Mirror.Do] until ctx ends. It fails only on data it cannot read.
func (m *Mirror) Run(ctx context.Context) error {
	for {
		err := m.serve(ctx)
		if fault.KindOf(err) == fault.Invalid {
			return err
		}
		m.trouble.Note(ctx, err)
		if !pace.Sleep(ctx, pace.Jitter(100*time.Millisecond)) {
			return nil
		}
	}
}

// serve loads the prefix, and then works until something goes wrong.
func (m *Mirror) serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	if err := m.load(ctx); err != nil {
		return err
	}
	m.trouble.Note(ctx, nil)
	m.events = m.client.Watch(ctx, m.prefix, clientv3.WithPrefix(), clientv3.WithRev(m.revision+1))
	for {
		var err error
		select {
		case <-ctx.Done():
			return ctx.Err()
		case response, open := <-m.events:
			err = m.observe(response, open)
		case first := <-m.queue:
			err = m.serveBatch(ctx, first)
		}
		if err != nil {
			return err
		}
	}
}

func (m *Mirror) load(ctx context.Context) error {
	timeout := loadTimeout
	if m.revision > 0 { // fail over quickly unless there is much to read
		timeout = min(loadTimeout, requestTimeout+time.Duration(len(m.values))*100*time.Microsecond)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	all, err := m.client.Get(ctx, m.prefix, clientv3.WithPrefix())
	if err != nil {
		return err
	}
	m.head, m.headRev = head{}, 0
	present := make(map[string]bool, len(all.Kvs))
	for _, kv := range all.Kvs {
		if key := string(kv.Key[len(m.prefix):]); key == headKey { // first, for its format
			if err := m.learn(key, kv.Value, kv.ModRevision); err != nil {
				return err
			}
		} else {
			present[key] = true
		}
	}
	for key := range m.values {
		if !present[key] {
			if err := m.set(key, nil); err != nil {
				return err
			}
		}
	}
	for _, kv := range all.Kvs {
		if err := m.learn(string(kv.Key[len(m.prefix):]), kv.Value, kv.ModRevision); err != nil {
			return err
		}
	}
	m.settle(all.Header.Revision)
	return nil
}

// observe applies what other processes committed.
func (m *Mirror) observe(response clientv3.WatchResponse, open bool) error {
	if err := response.Err(); err != nil || !open {
		return fmt.Errorf("the watch ended: %w", cmp.Or(err, context.Canceled))
	}
	latest := m.revision
	for _, event := range response.Events {
		if event.Kv.ModRevision <= m.revision {
			continue // our own commit
		}
		latest = event.Kv.ModRevision
		value := event.Kv.Value
		if event.Type == clientv3.EventTypeDelete {
			value = nil
		}
		if err := m.learn(string(event.Kv.Key[len(m.prefix):]), value, latest); err != nil {
			return err
		}
	}
	if latest > m.revision {
		m.settle(latest)
	}
	return nil
}

// learn takes in one key as etcd has it.
func (m *Mirror) learn(key string, value []byte, revision int64) error {
	switch {
	case strings.HasPrefix(key, redoPrefix):
		return nil
	case key != headKey:
		return m.set(key, value)
	case value == nil:
		m.head, m.headRev = head{}, 0
		return nil
	}
	m.head, m.headRev = head{}, revision
	if err := json.Unmarshal(value, &m.head); err != nil {
		return m.unreadable(key, err)
	}
	if m.head.Format > m.format {
		return fault.Invalid.Errorf("etcd has format %d under %s, and this multiip reads up to %d: upgrade multiip", m.head.Format, m.prefix, m.format)
	}
	m.clock.atLeast(m.head.Time)
	return nil
}

func (m *Mirror) set(key string, value []byte) error {
	if string(m.values[key]) == string(value) {
		return nil
	}
	if err := m.view.Set(key, value); err != nil {
		return m.unreadable(key, err)
	}
	if value == nil {
		delete(m.values, key)
	} else {
		m.values[key] = value
	}
	return nil
}

func (m *Mirror) settle(revision int64) {
	m.revision = revision
	m.view.Settled(m.headRev)
}

func (m *Mirror) unreadable(key string, err error) error {
	return fault.Invalid.Errorf("etcd key %q is damaged, so restore a backup: %w", m.prefix+key, err)
}
