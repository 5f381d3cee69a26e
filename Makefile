# `make help` lists the targets. docs/development.md describes their variables.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
GO_BUILD = CGO_ENABLED=0 go build -buildvcs=false -ldflags '-s -w -X main.version=$(VERSION)'
BIN ?= bin
DIST ?= dist
ARCHES ?= amd64 arm64
IMAGE ?= localhost/underspan:dev

.PHONY: build image manifests generate test test-extra test-frameworks test-race test-slow lint dist demo bench test-kernels test-kernels-smoke test-kernels-short test-arm64 test-go-versions clean help root
.NOTPARALLEL:

build: ## Build bin/underspan
	$(GO_BUILD) -o '$(BIN)/underspan' ./cmd/underspan

image: build ## Build the image localhost/underspan:dev with Docker or buildah, pulling nothing
	scripts/image '$(BIN)/underspan' '$(IMAGE)' '$(VERSION)'

manifests: ## Render deploy/kubernetes/ from the Helm chart
	scripts/deps helm
	scripts/manifests deploy/kubernetes

generate: ## Rebuild the committed BPF objects, their bindings and the helpers for the JVM and .NET
	scripts/deps generate
	go generate ./correlate ./probes/... ./internal/helpers

test: root ## Install what they need, then run the packages' tests and the end-to-end suite (root)
	scripts/deps test
	scripts/test core $(TESTFLAGS)

test-extra: root ## Run the other tests: databases, queues, frameworks, SDKs, the viewer, deployment, installs and long loads (root)
	scripts/deps test test-extra
	scripts/test extra $(TESTFLAGS)

test-frameworks: root ## Run applications on real frameworks, and print the table of docs/frameworks.md (root)
	scripts/deps test test-extra runtimes
	UNDERSPAN_TEST_SLOW=1 go test -count=1 -vet=off -timeout 60m -v $(TESTFLAGS) ./test/frameworks

test-race: root ## Run the packages' tests under the race detector (root)
	scripts/deps test
	scripts/test race $(TESTFLAGS)

test-slow: root ## Run test and test-extra with what takes minutes: full counts, more runtimes, Jaeger and the Collector (root)
	scripts/deps test test-extra runtimes
	UNDERSPAN_TEST_SLOW=1 scripts/test all -timeout 90m $(TESTFLAGS)

lint: ## Run every linter, and check that the generated files are current
	scripts/deps lint
	scripts/lint $(LINTERS)

dist: ## Build the release archives and their checksums in dist/
	mkdir -p '$(DIST)'
	rm -f '$(DIST)'/underspan_*.tar.gz
	set -e; stage=$$(mktemp -d); trap 'rm -rf "$$stage"' EXIT; \
	for arch in $(ARCHES); do \
		name=underspan_$(VERSION)_linux_$$arch; \
		GOOS=linux GOARCH=$$arch $(GO_BUILD) -trimpath -o "$$stage/$$name/underspan" ./cmd/underspan; \
		cp -R LICENSE README.md docs "$$stage/$$name/"; \
		tar -C "$$stage" --sort=name --owner=0 --group=0 --numeric-owner -czf '$(DIST)'/$$name.tar.gz $$name; \
	done
	cd '$(DIST)' && sha256sum underspan_*.tar.gz >checksums.txt

demo: root build ## Trace a small shop of three services (root)
	$(GO_BUILD) -o '$(BIN)/examples/' ./examples/...
	@exec '$(BIN)/examples/demo' -agent '$(BIN)/underspan' $(DEMOFLAGS)

bench: root build ## Measure CPU per request, untraced, traced and with the SDK (root)
	scripts/deps bench
	cd test/bench && $(GO_BUILD) -o '$(abspath $(BIN))/bench/' ./...
	@exec '$(BIN)/bench/bench' -agent '$(BIN)/underspan' $(BENCHFLAGS)

test-kernels: ## Run the end-to-end suite in guests on Linux 5.10, 6.1 and 6.12
	scripts/deps test guest
	scripts/test-kernels full

test-kernels-smoke: ## Load every program on Linux 5.10, and test TLS there and on 6.12, as CI does
	scripts/deps test guest
	scripts/test-kernels smoke

test-kernels-short: ## Run the short suite on Linux 5.10 and 6.12
	scripts/deps test guest
	scripts/test-kernels short

test-arm64: ## Run the short suite in an emulated arm64 guest
	scripts/deps test arm64
	scripts/test-kernels arm64

test-go-versions: root ## Inspect and trace Go programs from each toolchain and way of linking (root)
	scripts/deps test go-versions
	UNDERSPAN_TEST_GO_MATRIX=1 go test -count=1 -timeout 40m ./probes/internal/goexe
	UNDERSPAN_TEST_GO_MATRIX=1 go test -count=1 -timeout 40m -run TestGoVersions ./test/e2e

clean: ## Remove what was built in the checkout
	rm -rf bin dist node_modules test/bench/node/node_modules .cache

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-20s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

root:
	@[ "$$(id -u)" = 0 ] || { \
		echo 'This loads BPF programs, so it needs root: sudo env "PATH=$$PATH" make $(MAKECMDGOALS)' >&2; exit 1; }
