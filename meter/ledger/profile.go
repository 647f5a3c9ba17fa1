package ledger

import (
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/multiip/multiip/internal/sqldb"
)

// A month of five-minute buckets is too many rows to read for a bill, so each
// finished hour is also kept packed: its series in shards, each shard one row.
const (
	hourSpan  = 3600
	shardSize = 64
	// Buckets is how many buckets an hour has.
	Buckets = hourSpan / bucketSpan
)

// Profile is the bytes of one hour, bucket by bucket.
type Profile struct{ Out, In [Buckets]int64 }

// merge adds other to p.
func (p *Profile) merge(other *Profile) {
	for i := range Buckets {
		p.Out[i] += other.Out[i]
		p.In[i] += other.In[i]
	}
}

// shard has profiles by series.
type shard map[int64]*Profile

// pack gives each series its place in the shard, the length of its profile, and
// the profile: a varint for each bucket out, and then in.
func (s shard) pack() []byte {
	var packed, body []byte
	for _, id := range slices.Sorted(maps.Keys(s)) {
		body = body[:0]
		for _, side := range []*[Buckets]int64{&s[id].Out, &s[id].In} {
			for _, n := range side {
				body = binary.AppendUvarint(body, uint64(n))
			}
		}
		packed = append(append(packed, byte(id%shardSize), byte(len(body))), body...)
	}
	return packed
}

var errPacked = errors.New("an hour of packed usage is damaged: restore a backup")

// unpack calls each with the profiles of the series that want accepts.
func unpack(number int64, packed []byte, want func(id int64) bool, each func(id int64, p *Profile)) error {
	var p Profile
	for len(packed) > 0 {
		if len(packed) < 2 || len(packed) < 2+int(packed[1]) {
			return errPacked
		}
		id, body := number*shardSize+int64(packed[0]), packed[2:2+int(packed[1])]
		if packed = packed[2+len(body):]; !want(id) {
			continue
		}
		for _, side := range []*[Buckets]int64{&p.Out, &p.In} {
			for i := range side {
				n, size := binary.Uvarint(body)
				if size <= 0 {
					return errPacked
				}
				side[i], body = int64(n), body[size:]
			}
		}
		each(id, &p)
	}
	return nil
}

type shardKey struct{ start, number int64 }

// shards is usage on its way into the profiles.
type shards map[shardKey]shard

func (s shards) at(start, id int64) *Profile {
	key := shardKey{floor(start, hourSpan), id / shardSize}
	if s[key] == nil {
		s[key] = shard{}
	}
	if s[key][id] == nil {
		s[key][id] = new(Profile)
	}
	return s[key][id]
}

func (s shards) add(start, id, out, in int64) {
	p, i := s.at(start, id), start%hourSpan/bucketSpan
	p.Out[i] += out
	p.In[i] += in
}

// store adds the usage to the stored profiles, and empties s.
func (s shards) store(tx *sqldb.Tx) error {
	for key := range s {
		var packed []byte
		if _, err := tx.One(sqldb.Row{&packed}, `SELECT packed FROM profiles WHERE start = $1 AND shard = $2`, key.start, key.number); err != nil {
			return err
		}
		if err := unpack(key.number, packed, func(int64) bool { return true }, func(id int64, p *Profile) { s.at(key.start, id).merge(p) }); err != nil {
			return err
		}
		if _, err := tx.Exec(`INSERT INTO profiles (start, shard, packed) VALUES ($1, $2, $3)
			ON CONFLICT (start, shard) DO UPDATE SET packed = excluded.packed`, key.start, key.number, s[key].pack()); err != nil {
			return err
		}
		delete(s, key)
	}
	return nil
}

// readBuckets adds the five-minute buckets that a condition selects.
func (s shards) readBuckets(tx *sqldb.Tx, condition string) error {
	var start, id, out, in int64
	return tx.Each(sqldb.Row{&start, &id, &out, &in}, func() error {
		s.add(start, id, out, in)
		return nil
	}, `SELECT start, series, bytes_out, bytes_in FROM usage WHERE `+condition)
}

// packing says that profiles are complete from since up to through.
type packing struct{ since, through int64 }

func readPacking(tx *sqldb.Tx, tiers []tier) (packing, error) {
	p := packing{tiers[0].kept, tiers[0].kept}
	_, err := tx.One(sqldb.Row{&p.since, &p.through}, `SELECT since, through FROM packing`)
	return p, err
}

// packOne packs the next finished hour that has usage, and reports whether there was any time to move on by.
func packOne(tx *sqldb.Tx, tiers []tier) (bool, error) {
	p, err := readPacking(tx, tiers)
	limit := tiers[1].rolled
	if err != nil || p.through >= limit {
		return false, err
	}
	first, err := firstBucket(tx, bucketSpan, p.through)
	if err != nil {
		return false, err
	}
	if start := floor(first, hourSpan); start < limit {
		limit = start + hourSpan
		hour := shards{}
		if err := hour.readBuckets(tx, piece{bucketSpan, start, limit}.condition(nil)); err != nil {
			return false, err
		}
		if err := hour.store(tx); err != nil {
			return false, err
		}
	}
	if _, err := tx.Exec(`DELETE FROM packing`); err != nil {
		return false, err
	}
	_, err = tx.Exec(`INSERT INTO packing (since, through) VALUES ($1, $2)`, p.since, limit)
	return true, err
}
