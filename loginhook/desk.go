package loginhook

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/rootsock"
	"github.com/multiip/multiip/internal/span"
)

const (
	// Each UID has up to deskQueue questions waiting, which are answered one by one, deskPause apart.
	deskQueue = 4
	deskPause = 100 * time.Millisecond
	// deskSeats bounds the questions of all users together.
	deskSeats   = 64
	deskTimeout = 20 * time.Second
)

// desk tells users about themselves. It reads nothing from them: the kernel says who asks.
type desk struct {
	agent *Agent

	mu     sync.Mutex
	seated int
	queues map[uint32]*queue
}

type queue struct {
	sync.Mutex
	waiting int
}

// Answer is what a user is told. Without the controller it has only the user, the addresses and any restriction.
type Answer struct {
	billing.Statement
	// Problem says why the rest is missing.
	Problem string `json:"problem,omitempty"`
}

func newDesk(a *Agent) *desk {
	return &desk{agent: a, queues: map[uint32]*queue{}}
}

// answer never fails, so that no user can fill the log.
func (d *desk) answer(ctx context.Context, conn *net.UnixConn) error {
	reply := Answer{Problem: "too many questions at once: try again"}
	if peer, err := rootsock.Peer(conn); err == nil {
		if leave, seated := d.sit(d.agent.ownerOf(peer.Uid)); seated {
			defer leave()
			defer pace.Sleep(ctx, deskPause)
			reply = d.agent.tell(ctx, peer.Uid)
		}
	}
	_ = conn.SetWriteDeadline(time.Now().Add(readTimeout))
	_ = json.NewEncoder(conn).Encode(reply)
	return nil
}

func (d *desk) sit(uid uint32) (leave func(), seated bool) {
	d.mu.Lock()
	q := cmp.Or(d.queues[uid], &queue{})
	if q.waiting >= deskQueue || d.seated >= deskSeats {
		d.mu.Unlock()
		return nil, false
	}
	d.seated++
	d.queues[uid], q.waiting = q, q.waiting+1
	d.mu.Unlock()
	q.Lock()
	return func() {
		q.Unlock()
		d.mu.Lock()
		defer d.mu.Unlock()
		d.seated--
		if q.waiting--; q.waiting == 0 {
			delete(d.queues, uid)
		}
	}, true
}

// ownerOf keeps a user's subordinate UIDs in one queue.
func (a *Agent) ownerOf(uid uint32) uint32 {
	if uids, _, inRange := a.policy.Snapshot().SubUIDs.Owner(uid); inRange {
		return uids.First
	}
	return uid
}

func (a *Agent) tell(ctx context.Context, uid uint32) (reply Answer) {
	ctx, cancel := context.WithTimeout(ctx, deskTimeout)
	defer cancel()
	name, addrs := a.nameOf(ctx, uid), []netip.Addr{}
	a.mu.Lock()
	if h := a.holderByUID(uid); h != nil {
		addrs = h.addrs()
	}
	a.mu.Unlock()
	var err error
	if _, managed := span.Find(a.policy.Snapshot().Managed, uid); managed {
		reply.Statement, err = a.controller.StatementOn(ctx, a.cfg.Host, name)
	} else {
		err = errors.New(name + " is not managed, and has no usage of their own")
	}
	if reply.User, reply.Addresses = name, addrs; err != nil {
		verdicts, _ := a.blocks.Verdicts()
		if entry, listed := verdicts[name]; listed {
			reply.Restriction = &entry
		}
		reply.Problem = err.Error()
	}
	return reply
}

// Ask has the agent at socket tell the calling user about themselves.
func Ask(ctx context.Context, socket string) (reply Answer, _ error) {
	conn, err := rootsock.Dial(ctx, socket, "agent")
	if err != nil {
		return reply, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(deskTimeout + readTimeout))
	if err := json.NewDecoder(conn).Decode(&reply); err != nil {
		return reply, fmt.Errorf("the agent at %s does not answer: %w", socket, err)
	}
	return reply, nil
}
