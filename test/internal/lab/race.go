//go:build race

package lab

// Under the race detector, the product runs under it too.
const binary = "bin/multiip-race"
