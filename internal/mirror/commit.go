package mirror

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// One transaction stays well within etcd's default limits of 128 operations and 1.5 MiB.
const (
	maxOps   = 120
	maxBytes = 512 << 10
)

// errBehind means that another process committed first, and the mirror has now caught up.
var errBehind = errors.New("another controller committed first")

// serveBatch answers first and the requests that are queued behind it.
func (m *Mirror) serveBatch(ctx context.Context, first *request) error {
	batch := []*request{first}
	for len(m.queue) > 0 && len(batch) < maxOps {
		batch = append(batch, <-m.queue)
	}
	for {
		batch = slices.DeleteFunc(batch, func(r *request) bool { return r.abandoned.Load() })
		if len(batch) == 0 {
			return nil
		}
		decided, err := m.attempt(ctx, batch)
		if errors.Is(err, errBehind) {
			continue
		}
		if err != nil {
			for _, r := range batch {
				r.done <- unavailable(err)
			}
			return err
		}
		for _, r := range batch[:decided] {
			r.done <- r.verdict
		}
		batch = batch[decided:]
	}
}

// attempt decides and commits as many requests as fit in one transaction, and
// at least one.
func (m *Mirror) attempt(ctx context.Context, batch []*request) (int, error) {
	if err := m.redo(ctx); err != nil {
		return 0, err
	}
	var changes []change
	decided := 0
	for _, r := range batch {
		tx := &Tx{Now: m.clock.now(), m: m}
		if r.verdict = r.decide(tx); r.verdict == nil {
			r.verdict = tx.err
		}
		if r.verdict != nil {
			m.undo(tx.changes)
			tx.changes = nil
		}
		all := append(changes, tx.changes...) //nolint:gocritic // changes stays as it is if these do not fit
		if fit(all, maxOps) < len(all) {
			m.undo(tx.changes)
			if decided > 0 {
				break
			}
			return 1, m.stage(ctx, tx.changes)
		}
		changes = all
		decided++
	}
	if len(changes) == 0 {
		return decided, m.confirm(ctx)
	}
	return decided, m.commit(ctx, changes, head{})
}

// fit returns how many of the changes make one request of at most limit changes.
func fit(changes []change, limit int) int {
	size := 0
	for i, c := range changes {
		if size += len(c.Key) + len(c.Value); i == limit || size > maxBytes && i > 0 {
			return i
		}
	}
	return len(changes)
}

// confirm checks that the view is current, and runs ops if so.
func (m *Mirror) confirm(ctx context.Context, ops ...clientv3.Op) error {
	response, err := m.guarded(ctx, ops)
	if err != nil || response.Succeeded {
		return err
	}
	return m.catchUp(ctx, response)
}

// commit writes changes that the view already shows, or takes them back.
func (m *Mirror) commit(ctx context.Context, changes []change, next head, extra ...clientv3.Op) error {
	next.Format, next.Time = m.format, m.clock.now()
	raw, err := json.Marshal(next)
	if err != nil {
		return err
	}
	ops := append(m.ops(changes), clientv3.OpPut(m.prefix+headKey, string(raw)))
	response, err := m.guarded(ctx, append(ops, extra...))
	if err == nil && response.Succeeded {
		m.head, m.headRev = next, response.Header.Revision
		m.settle(response.Header.Revision)
		return nil
	}
	m.undo(changes)
	if err != nil {
		return err
	}
	return m.catchUp(ctx, response)
}

// ops keeps the last change to each key: etcd refuses a transaction that writes one twice.
func (m *Mirror) ops(changes []change) []clientv3.Op {
	ops := make([]clientv3.Op, 0, len(changes)+2)
	seen := make(map[string]bool, len(changes))
	for _, c := range slices.Backward(changes) {
		switch {
		case seen[c.Key]:
		case c.Value == nil:
			ops = append(ops, clientv3.OpDelete(m.prefix+c.Key))
		default:
			ops = append(ops, clientv3.OpPut(m.prefix+c.Key, string(c.Value)))
		}
		seen[c.Key] = true
	}
	slices.Reverse(ops)
	return ops
}

func (m *Mirror) guarded(ctx context.Context, ops []clientv3.Op) (*clientv3.TxnResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	key := m.prefix + headKey
	return m.client.Txn(ctx).
		If(clientv3.Compare(clientv3.ModRevision(key), "=", m.headRev)).
		Then(ops...).
		Else(clientv3.OpGet(key, clientv3.WithKeysOnly())).
		Commit()
}

// catchUp follows the watch to the head that a failed guard saw.
func (m *Mirror) catchUp(ctx context.Context, failed *clientv3.TxnResponse) error {
	kvs := failed.Responses[0].GetResponseRange().Kvs
	if len(kvs) == 0 || kvs[0].ModRevision < m.headRev {
		return errors.New("etcd has gone back to an earlier state")
	}
	timeout := time.NewTimer(requestTimeout)
	defer timeout.Stop()
	for m.headRev < kvs[0].ModRevision {
		select {
		case response, open := <-m.events:
			if err := m.observe(response, open); err != nil {
				return err
			}
		case <-timeout.C:
			return errors.New("the watch has fallen silent")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return errBehind
}
