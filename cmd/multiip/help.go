package main

import (
	_ "embed"
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

// examples has a line for each, without the program's name.
//
//go:embed examples.txt
var examples string

// examplesOf returns those of a command and of the commands under it.
func examplesOf(command *kong.Node) (lines []string) {
	for line := range strings.SplitSeq(strings.TrimSpace(examples), "\n") {
		if strings.HasPrefix(line+" ", command.Path()+" ") {
			lines = append(lines, "multiip "+line)
		}
	}
	return lines
}

func helpWithExamples(options kong.HelpOptions, parsed *kong.Context) error {
	err := kong.DefaultHelpPrinter(options, parsed)
	if command := parsed.Selected(); command != nil {
		fmt.Fprintf(parsed.Stdout, "\nExamples:\n  %s\n", strings.Join(examplesOf(command), "\n  "))
	}
	return err
}

type manualCmd struct{}

func (manualCmd) Run(parsed *kong.Context) error {
	_, err := fmt.Print(manual(parsed.Model))
	return err
}

// manual is docs/commands.md, and the body of the man page.
func manual(app *kong.Application) string {
	var out strings.Builder
	item := func(name, help string) {
		if help != "" {
			fmt.Fprintf(&out, "- `%s`: %s\n", name, help)
		}
	}
	out.WriteString("# Commands\n\n`multiip manual` prints this page. A failure exits non-zero. Every command takes:\n\n")
	for _, flag := range app.Flags {
		item(strings.TrimSpace(flag.String()), flag.Help+when(len(flag.Envs) > 0, " Or set `"+strings.Join(flag.Envs, "")+"`."))
	}
	var group string
	for _, command := range app.Leaves(true) {
		if title := command.ClosestGroup().Title; title != group {
			group = title
			fmt.Fprintf(&out, "\n## %s\n", group)
		}
		usage, _, _ := strings.Cut(command.Summary(), " [flags]")
		fmt.Fprintf(&out, "\n**`%s`**: %s\nExample: `%s`\n%s", usage, command.Help, examplesOf(command)[0], when(len(command.Flags) > 0, "\n"))
		for _, flag := range command.Flags {
			item(strings.TrimSpace(flag.String()), flag.Help)
		}
	}
	return out.String()
}
