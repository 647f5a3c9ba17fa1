package accounts

import (
	"cmp"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/multiip/multiip/internal/span"
)

const defaultMinUID = 1000

// MinUID returns UID_MIN from login.defs.
func MinUID() uint32 { return parseMinUID(readFile("/etc/login.defs")) }

func readFile(path string) string {
	text, _ := os.ReadFile(path) // each of these files is optional
	return string(text)
}

func parseMinUID(text string) uint32 {
	found := uint64(defaultMinUID)
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == "UID_MIN" {
			if uid, err := strconv.ParseUint(strings.Trim(fields[1], `"`), 0, 32); err == nil && uid > 0 {
				found = uid
			}
		}
	}
	return uint32(found)
}

// record is a line of a file that has a name and two numbers.
type record struct {
	name string
	a, b uint32
}

// parseRecords reads the name and two numeric columns of a colon-separated file, and skips other lines.
func parseRecords(text string, column int) []record {
	var records []record
	for line := range strings.Lines(text) {
		fields := strings.Split(strings.TrimSpace(line), ":")
		if len(fields) < column+2 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		a, err1 := strconv.ParseUint(fields[column], 10, 32)
		b, err2 := strconv.ParseUint(fields[column+1], 10, 32)
		if err1 == nil && err2 == nil {
			records = append(records, record{fields[0], uint32(a), uint32(b)})
		}
	}
	return records
}

// localUsers returns the name, UID and GID of the accounts in /etc/passwd.
func localUsers() []record { return parseRecords(readFile(LocalPath), 2) }

// LocalPath is the file of the accounts that need no directory.
const LocalPath = "/etc/passwd"

// Local returns those accounts.
func Local() (users []User) {
	for _, r := range localUsers() {
		users = append(users, User{r.name, r.a})
	}
	return users
}

// SubUIDs is the content of /etc/subuid. An owner is a name, or a UID in digits.
type SubUIDs struct {
	spans   []span.UIDs
	owners  []string
	byOwner map[string][]span.UIDs
	// Disputed lists the ranges that count for nobody, because they overlap
	// another owner's or reach below the managed UIDs.
	Disputed []span.UIDs
}

const subUIDPath = "/etc/subuid"

// ReadSubUIDs reads /etc/subuid.
func ReadSubUIDs(minUID uint32) *SubUIDs { return parseSubUIDs(readFile(subUIDPath), minUID) }

func parseSubUIDs(text string, minUID uint32) *SubUIDs {
	claimed := map[string][]span.UIDs{}
	for _, r := range parseRecords(text, 1) {
		if last := uint64(r.a) + uint64(r.b) - 1; r.b > 0 && last < math.MaxUint32 {
			claimed[r.name] = append(claimed[r.name], span.UIDs{First: r.a, Last: uint32(last)})
		}
	}
	type claim struct {
		span.UIDs
		owner string
	}
	var claims []claim
	for owner, spans := range claimed {
		for _, uids := range span.Merge(spans) {
			claims = append(claims, claim{uids, owner})
		}
	}
	slices.SortFunc(claims, func(a, b claim) int { return cmp.Compare(a.First, b.First) })
	s := &SubUIDs{byOwner: map[string][]span.UIDs{}}
	reach := minUID - 1 // the highest UID that is spoken for so far
	for i, c := range claims {
		if c.First <= reach || i+1 < len(claims) && claims[i+1].Overlaps(c.UIDs) {
			s.Disputed = append(s.Disputed, c.UIDs)
		} else {
			s.spans, s.owners = append(s.spans, c.UIDs), append(s.owners, c.owner)
			s.byOwner[c.owner] = append(s.byOwner[c.owner], c.UIDs)
		}
		reach = max(reach, c.Last)
	}
	return s
}

// Of returns a user's ranges.
func (s *SubUIDs) Of(u User) []span.UIDs {
	if digits := strconv.FormatUint(uint64(u.UID), 10); digits != u.Name {
		return slices.Concat(s.byOwner[u.Name], s.byOwner[digits])
	}
	return slices.Clone(s.byOwner[u.Name])
}

// Owner returns the range that has a UID, and whose it is.
func (s *SubUIDs) Owner(uid uint32) (span.UIDs, string, bool) {
	i, found := span.Find(s.spans, uid)
	if !found {
		return span.UIDs{}, "", false
	}
	return s.spans[i], s.owners[i], true
}
