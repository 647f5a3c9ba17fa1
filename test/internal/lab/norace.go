//go:build !race

package lab

const binary = "bin/multiip"
