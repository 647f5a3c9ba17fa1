package antispoof

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/nft"
)

const (
	// idleTime ends an episode, and frees its place in the kernel.
	idleTime = time.Minute
	// maxEpisodesPerUID keeps one user from holding all those places.
	maxEpisodesPerUID = 32
)

// Violation is an episode of packets with one wrong source from one UID.
type Violation struct {
	Host string `json:"host"`
	User string `json:"user"`
	UID  uint32 `json:"uid"`
	// Source is empty for the packets of a flood with too many sources to list.
	Source  netip.Addr `json:"source"`
	Action  Mode       `json:"action"`
	Packets int64      `json:"packets"`
	First   time.Time  `json:"first"`
	Last    time.Time  `json:"last"`
}

type episodeKey struct {
	uid    uint32
	source netip.Addr
	action Mode
}

func (v Violation) key() episodeKey { return episodeKey{v.UID, v.Source, v.Action} }

// Violations reads the kernel's log. Given the episodes that the last call
// left open, it returns those that are open now, and those that have grown.
func (g *Guard) Violations(before []Violation, now time.Time) (open, grown []Violation, err error) {
	known := make(map[episodeKey]Violation, len(before))
	for _, v := range before {
		known[v.key()] = v
	}
	perUID := map[uint32]int{}
	var closed []nft.Edit
	for _, action := range g.mode.actions() {
		for _, set := range []nft.Set{sources(action, nft.IPv4), sources(action, nft.IPv6), floods(action)} {
			edit := nft.Edit{Set: set}
			seen := map[string]bool{}
			err = errors.Join(err, g.conn.Counters(set.Name, func(key []byte, count nft.Count) {
				if seen[string(key)] {
					return
				}
				seen[string(key)] = true
				v := Violation{UID: binary.NativeEndian.Uint32(key), Action: action, Packets: int64(count.Packets), First: now, Last: now}
				v.Source, _ = netip.AddrFromSlice(key[4:])
				old, continued := known[v.key()]
				if continued && old.Packets <= v.Packets {
					v.First, v.User = old.First, old.User
				}
				if continued && old.Packets == v.Packets {
					v.Last = old.Last
				} else {
					grown = append(grown, v)
				}
				if perUID[v.UID]++; now.Sub(v.Last) > idleTime || perUID[v.UID] > maxEpisodesPerUID && v.Source.IsValid() {
					edit.Remove = append(edit.Remove, nft.Element{Key: string(key)})
				} else {
					open = append(open, v)
				}
			}))
			if len(edit.Remove) > 0 {
				closed = append(closed, edit)
			}
		}
	}
	if err == nil && len(closed) > 0 {
		err = g.conn.Apply(closed...)
	}
	if err != nil {
		return before, nil, err
	}
	return open, grown, nil
}
