//go:build race

package lab

// Under the race detector, `multiip run` is under it too. The other commands
// are not: it would take most of the tests' time just to start them.
const binary = "bin/multiip-race"
