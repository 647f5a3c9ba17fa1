// Package recent is a map that forgets what has not been used for the longest,
// so that no input can make it grow past a limit.
package recent

// Map keeps at least the last Limit keys that were put, and at most twice as
// many. It is ready for use once Limit is set, and can be stored as JSON.
type Map[V any] struct {
	Limit int          `json:"-"`
	New   map[uint64]V `json:"new,omitempty"`
	Old   map[uint64]V `json:"old,omitempty"`
}

// Get returns the value of a key.
func (m *Map[V]) Get(key uint64) (V, bool) {
	if value, found := m.New[key]; found {
		return value, true
	}
	value, found := m.Old[key]
	return value, found
}

// Put sets a key, and returns the entries that it forgot to make room.
func (m *Map[V]) Put(key uint64, value V) (forgotten map[uint64]V) {
	delete(m.Old, key)
	if m.New == nil || len(m.New) >= m.Limit {
		forgotten, m.Old, m.New = m.Old, m.New, make(map[uint64]V, len(m.New))
	}
	m.New[key] = value
	return forgotten
}

// Delete forgets a key.
func (m *Map[V]) Delete(key uint64) {
	delete(m.New, key)
	delete(m.Old, key)
}
