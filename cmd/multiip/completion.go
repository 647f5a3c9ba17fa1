package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Each script asks `multiip complete`, and offers files where that has nothing.
var completionScripts = map[string]string{
	"bash": `_multiip() { mapfile -t COMPREPLY < <(multiip complete "${COMP_WORDS[@]:0:COMP_CWORD+1}"); }
complete -o default -F _multiip multiip`,
	"zsh": `#compdef multiip
_multiip() {
	local -a found=(${(f)"$(multiip complete "${(@)words[1,CURRENT]}")"})
	if (( $#found )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _multiip ]]; then _multiip; else compdef _multiip multiip; fi`,
	"fish": `function __multiip_complete
	set -l word (commandline -ct)
	multiip complete (commandline -opc) "$word" | string match -r '.+'; or __fish_complete_path "$word"
end
complete -c multiip -f -a '(__multiip_complete)'`,
}

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (c completionCmd) Run() error {
	_, err := fmt.Println(completionScripts[c.Shell])
	return err
}

type completeCmd struct {
	Words []string `arg:"" help:"The line, from the program's name to the word under the cursor."`
}

func (c completeCmd) Run(parsed *kong.Context) error {
	for _, word := range complete(parsed.Model.Node, c.Words) {
		if _, err := fmt.Println(word); err != nil {
			return err
		}
	}
	return nil
}

// complete returns what the last word of a line may become.
func complete(command *kong.Node, words []string) (offers []string) {
	flags, last := command.Flags, words[len(words)-1]
	var awaited *kong.Flag
	for _, word := range words[:len(words)-1] {
		child := slices.IndexFunc(command.Children, func(n *kong.Node) bool { return n.Name == word })
		flag := slices.IndexFunc(flags, func(f *kong.Flag) bool { return "--"+f.Name == word && !f.IsBool() })
		switch {
		case awaited != nil:
			if word != "=" { // which bash makes a word
				awaited = nil
			}
		case child >= 0:
			command = command.Children[child]
			flags = slices.Concat(flags, command.Flags)
		case flag >= 0:
			awaited = flags[flag]
		}
	}
	switch {
	case awaited != nil:
		offers = awaited.EnumSlice()
	case strings.HasPrefix(last, "-"):
		for _, flag := range flags {
			offers = append(offers, "--"+flag.Name)
		}
	case len(command.Positional) > 0:
		offers = command.Positional[0].EnumSlice()
	default:
		for _, child := range command.Children {
			offers = append(offers, when(!child.Hidden, child.Name))
		}
	}
	return slices.DeleteFunc(offers, func(offer string) bool { return offer == "" || !strings.HasPrefix(offer, last) })
}
