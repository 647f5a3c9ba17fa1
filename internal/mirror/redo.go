package mirror

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A decision too large for one transaction is still all or nothing. Its changes
// are first stored aside in chunks, and one write of the head commits them.
// Whoever finds such a head applies the chunks before deciding anything else,
// and applying them twice does no harm.

// chunkChanges keeps the JSON around the keys and values within the slack of maxBytes.
const chunkChanges = 10_000

func (m *Mirror) chunkKey(stage string, i int) string {
	return fmt.Sprintf("%s%s%s/%d", m.prefix, redoPrefix, stage, i)
}

// stage commits changes that the view does not show.
func (m *Mirror) stage(ctx context.Context, changes []change) error {
	next := head{Stage: rand.Text()}
	for ; len(changes) > 0; next.Redo++ {
		n := fit(changes, chunkChanges)
		chunk, err := json.Marshal(changes[:n])
		if err != nil {
			return err
		}
		if err := m.confirm(ctx, clientv3.OpPut(m.chunkKey(next.Stage, next.Redo), string(chunk))); err != nil {
			return err
		}
		changes = changes[n:]
	}
	if err := m.commit(ctx, nil, next); err != nil {
		return err
	}
	// The decision stands now, so it must not be made again.
	err := errBehind
	for errors.Is(err, errBehind) {
		err = m.redo(ctx)
	}
	return err
}

// redo applies the chunks that the head names, last to go being the chunks themselves.
func (m *Mirror) redo(ctx context.Context) error {
	pending := m.head
	if pending.Redo == 0 {
		return nil
	}
	for i := range pending.Redo {
		changes, err := m.readChunk(ctx, m.chunkKey(pending.Stage, i))
		if err != nil {
			return err
		}
		for len(changes) > 0 {
			n := fit(changes, maxOps)
			tx := &Tx{m: m}
			for _, c := range changes[:n] {
				tx.write(c.Key, c.Value)
			}
			if tx.err != nil {
				return tx.err
			}
			if len(tx.changes) > 0 {
				if err := m.commit(ctx, tx.changes, pending); err != nil {
					return err
				}
			}
			changes = changes[n:]
		}
	}
	return m.commit(ctx, nil, head{}, clientv3.OpDelete(m.prefix+redoPrefix, clientv3.WithPrefix()))
}

func (m *Mirror) readChunk(ctx context.Context, key string) ([]change, error) {
	response, err := m.guarded(ctx, []clientv3.Op{clientv3.OpGet(key)})
	if err != nil {
		return nil, err
	}
	if !response.Succeeded {
		return nil, m.catchUp(ctx, response)
	}
	kvs := response.Responses[0].GetResponseRange().Kvs
	if len(kvs) == 0 {
		return nil, m.unreadable(headKey, fmt.Errorf("it names %s, which is missing", key))
	}
	var changes []change
	if err := json.Unmarshal(kvs[0].Value, &changes); err != nil {
		return nil, m.unreadable(key[len(m.prefix):], err)
	}
	return changes, nil
}
