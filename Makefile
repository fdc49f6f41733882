VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -s -w -X github.com/hotkey/hotkey/internal/version.release=$(VERSION)
BUILD := CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)'

# Tools run at pinned versions and stay out of go.mod, which importers inherit.
LINT := go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
BUF := go run github.com/bufbuild/buf/cmd/buf@v1.75.0
# The pattern ./... leaves out testdata.
LINTED := ./... ./test/compat/testdata/driver

# A build tag only adds tests to a package, so "make faults" names those in the tagged files.
FAULT_FILES = $(shell grep -rlE --include='*_test.go' '^//go:build .*faults' .)
FAULT_PACKAGES = $(sort $(dir $(FAULT_FILES)))
FAULT_TESTS = $(shell grep -ohE '^func Test[[:alnum:]_]*' $(FAULT_FILES) | cut -d ' ' -f 2 | paste -sd '|' -)

# Property tests are repeatable; give another seed to look further.
export RAPID_SEED ?= 1
# The race detector needs a C compiler.
RACE ?= $(if $(filter 1,$(shell go env CGO_ENABLED)),-race)
# It slows bcrypt and SQLite tenfold. bcrypt's cipher shares no memory, and is left out.
# SQLite only loses its pointer checks, as leaving it out causes false reports elsewhere.
RACE_SPARED := -gcflags=golang.org/x/crypto/blowfish=-race=false -gcflags=modernc.org/...=-d=checkptr=0
TEST = go test $(RACE) $(if $(RACE),$(RACE_SPARED)) -count 1 -parallel 4 -timeout 20m
FUZZ_TIME ?= 10m
SIMULATION_SECONDS ?= 60
SOAK_TIME ?= 10m
HOTKEY_IMAGE ?= hotkey:latest
SHOP_IMAGE ?= hotkey-shop:latest
DIST ?= dist
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64

.PHONY: build run install test faults simulate compat lint generate bench fuzz soak e2e image dist

build:
	$(BUILD) -o bin/hotkey ./cmd/hotkey

run: build
	bin/hotkey dev --demo

install:
	CGO_ENABLED=0 go install -trimpath -ldflags '$(LDFLAGS)' ./cmd/hotkey

# Most tests wait more than they compute, so more packages run at once than a small machine has cores.
test:
	$(TEST) -p 3 ./...
	cd deploy/check && go test -count 1 ./...

# These tests check promised times, so each package has the machine to itself.
faults:
	@$(TEST) -tags faults -p 1 -run '^($(FAULT_TESTS))$$' $(FAULT_PACKAGES)

# A run uses one goroutine at a time, so it is quickest on one thread and without the race detector.
simulate:
	SIMULATION_SECONDS=$(SIMULATION_SECONDS) GOGC=800 go test -cpu 1 -count 1 -timeout 0 -v ./worker/internal/simulation
	LIMIT_SEEDS=10 go test -count 1 ./internal/ratelimit

# Checks today's code against every release, which it builds from git history.
compat:
	go test -tags compat -count 1 -parallel 4 -timeout 20m ./test/compat

lint:
	go vet -tags compat,e2e,faults,soak $(LINTED)
	$(LINT) run $(LINTED)
	cd deploy/check && go vet ./... && $(LINT) run

generate:
	cd proto && $(BUF) generate

bench: build
	bin/hotkey bench load
	bin/hotkey bench fleet
	bin/hotkey bench fanout
	bin/hotkey bench latency
	go test -p 1 -timeout 0 -run '^$$' -bench . ./...

fuzz:
	go test ./proto -run '^$$' -fuzz FuzzScanner -fuzztime $(FUZZ_TIME)
	go test ./proto -run '^$$' -fuzz FuzzPacked -fuzztime $(FUZZ_TIME)
	go test ./proto -run '^$$' -fuzz FuzzUses -fuzztime $(FUZZ_TIME)
	go test ./proxy/internal/resp -run '^$$' -fuzz FuzzCommands -fuzztime $(FUZZ_TIME)
	go test ./proxy/internal/resp -run '^$$' -fuzz FuzzReplies -fuzztime $(FUZZ_TIME)
	go test ./bench/internal/trace -run '^$$' -fuzz FuzzLoad -fuzztime $(FUZZ_TIME)
	go test ./rules -run '^$$' -fuzz FuzzSet -fuzztime $(FUZZ_TIME)
	go test ./rules -run '^$$' -fuzz FuzzParse -fuzztime $(FUZZ_TIME)
	go test ./rules -run '^$$' -fuzz FuzzLoad -fuzztime $(FUZZ_TIME)

soak:
	SOAK_TIME=$(SOAK_TIME) go test -tags soak -count 1 -timeout 0 -v -run TestSoak ./test/system

e2e:
	go test -tags e2e -count 1 -timeout 45m -v -run 'TestCompose|TestArchives' ./test/system

image:
	mkdir -p bin/image/data
	GOOS=linux $(BUILD) -o bin/image/ ./cmd/hotkey ./examples/shop
	docker build -f deploy/Dockerfile --target hotkey -t $(HOTKEY_IMAGE) bin/image
	docker build -f deploy/Dockerfile --target shop -t $(SHOP_IMAGE) bin/image

dist:
	set -e; for platform in $(PLATFORMS); do \
		name=hotkey-$(VERSION)-$$platform; \
		GOOS=$${platform%-*} GOARCH=$${platform#*-} $(BUILD) -o $(DIST)/$$name/hotkey ./cmd/hotkey; \
		cp -R LICENSE README.md CONTRIBUTING.md docs examples $(DIST)/$$name; \
		mkdir -p $(DIST)/$$name/deploy; \
		cp -R deploy/compose.yaml deploy/systemd deploy/monitoring deploy/kubernetes deploy/gate $(DIST)/$$name/deploy; \
		tar -C $(DIST) -czf $(DIST)/$$name.tar.gz $$name; \
		rm -r $(DIST)/$$name; \
	done
	cd $(DIST) && $(if $(shell command -v sha256sum),sha256sum,shasum -a 256) hotkey-$(VERSION)-*.tar.gz > SHA256SUMS
