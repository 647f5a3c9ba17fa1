package nft

import "sync"

// commits is the latest run of generations that this process made. Each Conn
// changes only its own table, so none of them outdates another's, and a login
// that changes two tables need not read either back.
var commits struct {
	sync.Mutex
	after, through uint32
}

// undisturbed reports whether all commits after one generation, up to another, were this process's.
func undisturbed(verified, now uint32) bool {
	commits.Lock()
	defer commits.Unlock()
	return verified != 0 && (now == verified || commits.after <= verified && now == commits.through)
}

// commit sends what has been queued.
func (c *Conn) commit() error {
	commits.Lock()
	defer commits.Unlock()
	before, err := c.generation()
	if err == nil {
		err = c.lib.Flush()
	}
	if err != nil {
		return err
	}
	now, err := c.generation()
	if now == before+1 {
		if before != commits.through {
			commits.after = before
		}
		commits.through = now
	}
	return err
}
