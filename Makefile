VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -s -w -X github.com/hotkey/hotkey/internal/version.release=$(VERSION)
BUILD := CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)'

# Tools run at pinned versions and stay out of go.mod, which importers inherit.
LINT := go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
BUF := go run github.com/bufbuild/buf/cmd/buf@v1.75.0

# Property tests are repeatable; give another seed to look further.
export RAPID_SEED ?= 1
# The race detector needs a C compiler.
RACE ?= $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)
FUZZ_TIME ?= 10m
SOAK_TIME ?= 10m
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64

.PHONY: build run install test lint generate bench fuzz soak e2e image dist

build:
	$(BUILD) -o bin/hotkey ./cmd/hotkey

run: build
	bin/hotkey dev --demo

install:
	CGO_ENABLED=0 go install -trimpath -ldflags '$(LDFLAGS)' ./cmd/hotkey

test:
	go test $(RACE) -parallel 4 ./...

lint:
	go vet -tags e2e,soak ./...
	$(LINT) run

generate:
	cd proto && $(BUF) generate

bench: build
	bin/hotkey bench load
	bin/hotkey bench fanout
	bin/hotkey bench latency
	go test -p 1 -run '^$$' -bench . ./...

fuzz:
	go test ./proto -run '^$$' -fuzz FuzzScanner -fuzztime $(FUZZ_TIME)
	go test ./rules -run '^$$' -fuzz FuzzParse -fuzztime $(FUZZ_TIME)
	go test ./rules -run '^$$' -fuzz FuzzLoad -fuzztime $(FUZZ_TIME)
