package main

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestEveryCommandHasAnExampleThatParses(t *testing.T) {
	word := regexp.MustCompile(`'[^']*'|\S+`)
	for _, command := range newParser(new(commands)).Model.Leaves(true) {
		if len(examplesOf(command)) == 0 {
			t.Errorf("%s has no example", command.Path())
		}
		for _, line := range examplesOf(command) {
			line, _, _ = strings.Cut(line, " >")
			var args []string
			for _, arg := range word.FindAllString(line, -1)[1:] {
				args = append(args, strings.Trim(arg, "'"))
			}
			if _, err := newParser(new(commands)).Parse(args); err != nil {
				t.Errorf("%s: %v", line, err)
			}
		}
	}
}

func TestTheCommandReferenceIsCurrent(t *testing.T) {
	if saved, err := os.ReadFile("../../docs/commands.md"); err != nil || string(saved) != manual(newParser(new(commands)).Model) {
		t.Errorf("run `bin/multiip manual >docs/commands.md` (%v)", err)
	}
}

func TestCompletion(t *testing.T) {
	for line, want := range map[string]string{
		"multiip po":                      "pool",
		"multiip comp":                    "completion",
		"multiip --config pool pool d":    "drain",
		"multiip --json token ":           "add list revoke",
		"multiip pool add x --qu":         "--quarantine",
		"multiip token add x --role ":     "admin read-only customer",
		"multiip token add x --role = r":  "read-only",
		"multiip completion z":            "zsh",
		"multiip lease import ":           "",
		"multiip usage --user ann --conf": "--config",
	} {
		if got := strings.Join(complete(newParser(new(commands)).Model.Node, strings.Split(line, " ")), " "); got != want {
			t.Errorf("%q gives %q, want %q", line, got, want)
		}
	}
}
