# `make` builds. demo, test and bench need root, and work only in namespaces of their own.

# sudo often drops Go from the path.
export PATH := $(PATH):/usr/local/go/bin:/usr/sbin:/sbin

VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo development)
CFLAGS   ?= -O2 -D_FORTIFY_SOURCE=2 -fstack-protector-strong
WARNINGS := -std=c11 -Wall -Wextra -Werror -Wshadow -Wformat=2
LINTER   := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM     := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
# SQLite is translated C, in which the pointer checks that come with -race take much of the tests' time.
# Leaving it out of the race detector too makes that report false races elsewhere.
RACE     := -race -gcflags='modernc.org/...=-d=checkptr=0'
PREFIX   ?= /usr/local
# The latest tag, or else the number of commits.
PACKAGE_VERSION ?= $(or $(shell git describe --tags 2>/dev/null | sed 's/-/+/; s/-/./g'),0.0.$(or $(shell git rev-list --count HEAD 2>/dev/null),0))

# Installing PAM's headers would upgrade the machine's PAM, so they are unpacked aside.
PAM_HEADERS = $(if $(wildcard /usr/include/security/pam_modules.h),,-isystem $(shell test/debs pam)/usr/include)

.PHONY: all bin/multiip bin/multiip-race bin/share compiler package install demo test lint bench fuzz clean

all: bin/multiip bin/pam_multiip.so

bin/multiip bin/multiip-race: | compiler
	CGO_ENABLED=1 go build$(if $(findstring race,$@), $(RACE)) -buildvcs=false -ldflags '-X main.version=$(VERSION)' -o $@ ./cmd/multiip

bin/pam_multiip.so: pam/pam_multiip.c | compiler
	@mkdir -p bin
	$(CC) $(CFLAGS) $(WARNINGS) $(PAM_HEADERS) -fPIC -fvisibility=hidden -shared -Wl,-z,relro,-z,now,-z,defs -o $@ $< -l:libpam.so.0

compiler:
	@command -v $(CC) >/dev/null && test -e /usr/include/stdlib.h || \
		{ apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends gcc libc6-dev; }

bin/share: bin/multiip
	packaging/share $@

package: all bin/share
	rm -rf dist && mkdir dist
	for kind in deb rpm; do \
		ARCH=$$(go env GOARCH) MULTIARCH=$$($(CC) -print-multiarch) PACKAGE_VERSION=$(PACKAGE_VERSION) \
		go run $(NFPM) package --config packaging/nfpm.yaml --packager $$kind --target dist/ || exit; done

install: all bin/share
	packaging/install $(PREFIX)

# KEEP=1 leaves the lab running, with its dashboard and sshd on loopback.
demo: all
	@go build -buildvcs=false -o bin/demo ./test/demo && bin/demo $(if $(filter-out 0,$(KEEP)),keep)

# lint runs go vet.
test: all bin/multiip-race
	go test $(RACE) -vet=off -count=1 -timeout 18m -parallel 4 $(TESTFLAGS) ./...

lint: | compiler
	go vet ./...
	go run $(LINTER) run

# BENCH names some of the benchmarks: make bench BENCH="agent leases"
bench: all
	@go build -buildvcs=false -o bin/bench ./test/bench && bin/bench $(BENCH)

FUZZTIME ?= 10s
fuzz:
	@grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z]*' . | while IFS=: read -r file name; do \
		go test -run '^$$' -fuzz "^$${name#func }$$" -fuzztime $(FUZZTIME) "$$(dirname "$$file")" || exit; done

clean:
	rm -rf bin dist
