package loginhook

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/multiip/multiip/internal/accounts"
)

// The login socket speaks lines of "KEY VALUE", which a few lines of C can
// handle. A request ends with an empty line:
//
//	multiip 1
//	op open          or close
//	user ann
//	uid 1000
//	timeout 5000     milliseconds that the caller will wait
//	owner parent     the session is the caller's parent's, not the caller's
//
// The answer is any number of "env NAME=VALUE", "say TEXT" and "shared", and then
// "ok" or "deny". Both sides skip keys that they do not know.
const (
	greeting   = "multiip 1"
	maxMessage = 4096

	envAddress  = "MULTIIP_ADDRESS"
	envAddress6 = "MULTIIP_ADDRESS6"
)

type request struct {
	closing  bool
	user     accounts.User
	timeout  time.Duration
	byParent bool
}

func (r request) String() string {
	op, owner := "open", "self"
	if r.closing {
		op = "close"
	}
	if r.byParent {
		owner = "parent"
	}
	return fmt.Sprintf("%s\nop %s\nuser %s\nuid %d\ntimeout %d\nowner %s\n\n", greeting, op, r.user.Name, r.user.UID, r.timeout.Milliseconds(), owner)
}

func readRequest(from io.Reader) (request, error) {
	lines := bufio.NewScanner(io.LimitReader(from, maxMessage))
	if !lines.Scan() || lines.Text() != greeting {
		return request{}, errors.New("the request is not in a version that this agent speaks")
	}
	values := map[string]string{}
	for lines.Scan() {
		if lines.Text() == "" {
			return parseRequest(values)
		}
		key, value, _ := strings.Cut(lines.Text(), " ")
		values[key] = value
	}
	return request{}, errors.New("the request is cut short")
}

func parseRequest(values map[string]string) (request, error) {
	uid, err1 := strconv.ParseUint(values["uid"], 10, 32)
	millis, err2 := strconv.ParseUint(values["timeout"], 10, 31)
	if op := values["op"]; err1 != nil || err2 != nil || op != "open" && op != "close" {
		return request{}, errors.New("the request lacks an op, a uid or a timeout")
	}
	return request{
		closing: values["op"] == "close", user: accounts.User{Name: values["user"], UID: uint32(uid)},
		timeout: time.Duration(millis) * time.Millisecond, byParent: values["owner"] == "parent",
	}, nil
}

// Environment returns the variables that the session gets, as NAME=VALUE.
func (o Outcome) Environment() []string {
	var env []string
	for _, addr := range o.Addresses {
		name := envAddress
		if addr.Is6() {
			name = envAddress6
		}
		env = append(env, name+"="+addr.String())
	}
	return env
}

func (o Outcome) encode() string {
	var text strings.Builder
	for _, variable := range o.Environment() {
		text.WriteString("env " + variable + "\n")
	}
	if o.Notice != "" {
		line := strings.Join(strings.FieldsFunc(o.Notice, unicode.IsControl), " ")
		fmt.Fprintf(&text, "say multiip: %.800s\n", line)
	}
	if o.Shared {
		text.WriteString("shared\n")
	}
	if o.Refused {
		return text.String() + "deny\n"
	}
	return text.String() + "ok\n"
}

func readOutcome(from io.Reader) (Outcome, error) {
	var o Outcome
	lines := bufio.NewScanner(io.LimitReader(from, maxMessage))
	for lines.Scan() {
		switch key, value, _ := strings.Cut(lines.Text(), " "); key {
		case "env":
			_, text, _ := strings.Cut(value, "=")
			if addr, err := netip.ParseAddr(text); err == nil {
				o.Addresses = append(o.Addresses, addr)
			}
		case "say":
			o.Notice = strings.TrimPrefix(value, "multiip: ")
		case "shared":
			o.Shared = true
		case "ok", "deny":
			o.Refused = key == "deny"
			return o, nil
		}
	}
	if err := lines.Err(); err != nil {
		return o, err
	}
	return o, io.ErrUnexpectedEOF
}
