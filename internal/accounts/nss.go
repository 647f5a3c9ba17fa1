// Package accounts knows the host's users: who they are, which are managed, and
// which subordinate UIDs are theirs.
package accounts

/*
#include <grp.h>
#include <pwd.h>
#include <stdlib.h>
*/
import "C"

import (
	"context"
	"errors"
	"fmt"
	"os/user"
	"slices"
	"strconv"
	"sync"
	"unsafe"

	"github.com/multiip/multiip/internal/fault"
)

// User is an account.
type User struct {
	Name string `json:"user"`
	UID  uint32 `json:"uid"`
}

// A directory that hangs holds a thread for each call, so their number is limited.
var calls = make(chan struct{}, 64)

// bounded runs a lookup, and stops waiting for it when ctx ends.
func bounded[T any](ctx context.Context, lookup func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	select {
	case calls <- struct{}{}:
		go func() {
			defer func() { <-calls }()
			var err error
			result, err = lookup()
			done <- err
		}()
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, fmt.Errorf("the user directory does not answer: %w", ctx.Err())
	}
}

// ByName looks a user up through NSS. One that does not exist is an error of kind NotFound.
func ByName(ctx context.Context, name string) (User, error) {
	return bounded(ctx, func() (User, error) {
		found, err := user.Lookup(name)
		if _, unknown := errors.AsType[user.UnknownUserError](err); unknown {
			return User{}, fault.NotFound.Errorf("there is no user %q on this host: check the name with `getent passwd`", name)
		}
		return convert(found, err)
	})
}

// ByUID looks a UID up through NSS.
func ByUID(ctx context.Context, uid uint32) (User, error) {
	return bounded(ctx, func() (User, error) { return convert(user.LookupId(strconv.FormatUint(uint64(uid), 10))) })
}

// Gone reports whether the directory says that a name no longer has its UID.
func Gone(ctx context.Context, u User) bool {
	now, err := ByName(ctx, u.Name)
	return errors.Is(err, fault.NotFound) || err == nil && now.UID != u.UID
}

func convert(found *user.User, err error) (User, error) {
	if err != nil {
		return User{}, err
	}
	uid, err := strconv.ParseUint(found.Uid, 10, 32)
	return User{found.Username, uint32(uid)}, err
}

// Groups returns the names of a user's groups. It is never nil without an error.
func Groups(ctx context.Context, name string) ([]string, error) {
	return bounded(ctx, func() ([]string, error) {
		found, err := user.Lookup(name)
		if err != nil {
			return nil, err
		}
		ids, err := found.GroupIds()
		names := []string{}
		for _, id := range ids {
			if group, err := user.LookupGroupId(id); err == nil {
				names = append(names, group.Name)
			}
		}
		return names, err
	})
}

// group is what NSS has of a group, which package os/user does not show.
type group struct {
	gid     uint32
	members []string
}

func lookupGroup(ctx context.Context, name string) (group, error) {
	return bounded(ctx, func() (group, error) {
		cname := C.CString(name)
		defer C.free(unsafe.Pointer(cname))
		for size := C.size_t(16 << 10); size <= 64<<20; size *= 4 {
			if found, status := readGroup(cname, size); status == 0 {
				return found, nil
			} else if status < 0 {
				break
			}
		}
		return group{}, fmt.Errorf("cannot find the group %q", name)
	})
}

// readGroup's status is negative if there is no such group, and positive after an error such as too small a buffer.
func readGroup(name *C.char, size C.size_t) (group, int) {
	buffer := C.malloc(size)
	defer C.free(buffer)
	entry := (*C.struct_group)(C.malloc(C.sizeof_struct_group))
	defer C.free(unsafe.Pointer(entry))
	var result *C.struct_group
	if status := C.getgrnam_r(name, entry, (*C.char)(buffer), size, &result); status != 0 { //nolint:gocritic // it sees the code that cgo generates
		return group{}, 1
	}
	if result == nil {
		return group{}, -1
	}
	found := group{gid: uint32(entry.gr_gid)}
	for member := entry.gr_mem; *member != nil; member = (**C.char)(unsafe.Add(unsafe.Pointer(member), unsafe.Sizeof(*member))) {
		found.members = append(found.members, C.GoString(*member))
	}
	return found, 0
}

// Members returns the names of a group's users: those that it lists, and those whose own group it is.
// The second kind is found only in a directory that lets itself be listed.
func Members(ctx context.Context, name string) ([]string, error) {
	found, err := lookupGroup(ctx, name)
	if err != nil {
		return nil, err
	}
	return bounded(ctx, func() ([]string, error) {
		listing.Lock()
		defer listing.Unlock()
		C.setpwent()
		defer C.endpwent()
		for entry := C.getpwent(); entry != nil; entry = C.getpwent() {
			if uint32(entry.pw_gid) == found.gid {
				found.members = append(found.members, C.GoString(entry.pw_name))
			}
		}
		return slices.Compact(slices.Sorted(slices.Values(found.members))), nil
	})
}

// listing guards the C library's one place in the list of users.
var listing sync.Mutex
