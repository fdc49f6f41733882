version: "2"
run:
  build-tags: [compat, e2e, faults, soak]
linters:
  default: standard
  enable: [bodyclose, errorlint, gochecknoglobals, gocritic, misspell, nilerr, nolintlint, revive, rowserrcheck, unconvert, unparam, usestdlibvars]
  settings:
    errcheck:
      exclude-functions:
        - (*github.com/hotkey/hotkey/client.Client).Close # its error is always nil
    nolintlint:
      require-explanation: true
      require-specific: true
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/hotkey/hotkey]
