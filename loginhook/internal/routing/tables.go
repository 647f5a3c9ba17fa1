package routing

import "golang.org/x/sys/unix"

// The band of table ids.
const (
	firstTable = 2_000_000_000
	lastTable  = firstTable + 1<<24
)

func isOurTable(table uint32) bool { return firstTable <= table && table <= lastTable }

// tables gives each user a table id. Ids are reused, because the kernel never
// frees a table, and each one lengthens a search on every lookup.
type tables struct {
	byUID map[uint32]uint32
	used  map[uint32]bool
	// No id below next is free.
	next uint32
}

// assign gives a user the table that the kernel has for them, unless either is spoken for.
func (t *tables) assign(uid, table uint32) {
	if t.byUID == nil {
		t.byUID, t.used = map[uint32]uint32{}, map[uint32]bool{}
	}
	if _, has := t.byUID[uid]; !has && !t.used[table] {
		t.byUID[uid], t.used[table] = table, true
	}
}

func (t *tables) of(uid uint32) uint32 {
	if table, has := t.byUID[uid]; has {
		return table
	}
	// The kernel hashes tables by their last byte. Staying out of the buckets of
	// default, main and local keeps everyone's lookups in those as short as before.
	for t.next = max(t.next, firstTable); t.used[t.next] || t.next%256 >= unix.RT_TABLE_DEFAULT; {
		t.next++
	}
	t.assign(uid, t.next)
	return t.next
}

func (t *tables) release(uid uint32) {
	if table, has := t.byUID[uid]; has {
		delete(t.byUID, uid)
		delete(t.used, table)
		t.next = min(t.next, table)
	}
}

func (t *tables) keepOnly(bindings []Binding) {
	bound := make(map[uint32]bool, len(bindings))
	for _, b := range bindings {
		bound[b.UID] = len(b.Addrs) > 0
	}
	for uid := range t.byUID {
		if !bound[uid] {
			t.release(uid)
		}
	}
}
