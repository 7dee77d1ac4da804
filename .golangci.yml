version: "2"
run:
  tests: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - intrange
    - misspell
    - nilnesserr
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # Imports point down only: each layer lists all of the project that it may import.
    depguard:
      rules:
        platform:
          list-mode: lax
          files: ["**/internal/platform/**", "**/internal/headroom/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
        format:
          list-mode: lax
          files: ["**/internal/format/**", "**/internal/home/**", "**/internal/pending/**", "**/internal/changelog/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/headroom
            - github.com/ringshard/ringshard/shard
            - github.com/ringshard/ringshard/rebalance
            - github.com/ringshard/ringshard/internal/format
        placement:
          list-mode: lax
          files: ["**/internal/placement/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/rebalance
            - github.com/ringshard/ringshard/internal/format
            - github.com/ringshard/ringshard/internal/home
        buckets:
          list-mode: lax
          files: ["**/internal/buckets/**", "**/internal/staging/**", "**/internal/write/**", "**/internal/mover/**", "**/internal/integrity/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/headroom
            - github.com/ringshard/ringshard/shard
            - github.com/ringshard/ringshard/rebalance
            - github.com/ringshard/ringshard/internal/format
            - github.com/ringshard/ringshard/internal/home
            - github.com/ringshard/ringshard/internal/pending
            - github.com/ringshard/ringshard/internal/placement
            - github.com/ringshard/ringshard/internal/buckets
        read:
          list-mode: lax
          files: ["**/internal/read/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/headroom
            - github.com/ringshard/ringshard/shard
            - github.com/ringshard/ringshard/rebalance
            - github.com/ringshard/ringshard/internal/format
            - github.com/ringshard/ringshard/internal/home
            - github.com/ringshard/ringshard/internal/pending
            - github.com/ringshard/ringshard/internal/placement
            - github.com/ringshard/ringshard/internal/buckets
            - github.com/ringshard/ringshard/internal/write
        txn:
          list-mode: lax
          files: ["**/internal/txn/**", "**/internal/isolation/**", "**/internal/backup/**", "**/internal/bulk/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/headroom
            - github.com/ringshard/ringshard/shard
            - github.com/ringshard/ringshard/rebalance
            - github.com/ringshard/ringshard/internal/format
            - github.com/ringshard/ringshard/internal/home
            - github.com/ringshard/ringshard/internal/pending
            - github.com/ringshard/ringshard/internal/placement
            - github.com/ringshard/ringshard/internal/buckets
            - github.com/ringshard/ringshard/internal/write
            - github.com/ringshard/ringshard/internal/staging
            - github.com/ringshard/ringshard/internal/read
        services:
          list-mode: lax
          files: ["**/internal/expiry/**", "**/internal/archive/**", "**/internal/rebuild/**", "**/internal/policy/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/headroom
            - github.com/ringshard/ringshard/shard
            - github.com/ringshard/ringshard/rebalance
            - github.com/ringshard/ringshard/internal/format
            - github.com/ringshard/ringshard/internal/home
            - github.com/ringshard/ringshard/internal/pending
            - github.com/ringshard/ringshard/internal/placement
            - github.com/ringshard/ringshard/internal/buckets
            - github.com/ringshard/ringshard/internal/write
            - github.com/ringshard/ringshard/internal/staging
            - github.com/ringshard/ringshard/internal/read
            - github.com/ringshard/ringshard/internal/txn
            - github.com/ringshard/ringshard/internal/backup
            - github.com/ringshard/ringshard/internal/mover
            - github.com/ringshard/ringshard/internal/changelog
            - github.com/ringshard/ringshard/internal/archive
        core:
          list-mode: lax
          files: ["**/internal/core/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/headroom
            - github.com/ringshard/ringshard/shard
            - github.com/ringshard/ringshard/rebalance
            - github.com/ringshard/ringshard/internal/format
            - github.com/ringshard/ringshard/internal/home
            - github.com/ringshard/ringshard/internal/pending
            - github.com/ringshard/ringshard/internal/placement
            - github.com/ringshard/ringshard/internal/buckets
            - github.com/ringshard/ringshard/internal/write
            - github.com/ringshard/ringshard/internal/staging
            - github.com/ringshard/ringshard/internal/read
            - github.com/ringshard/ringshard/internal/txn
            - github.com/ringshard/ringshard/internal/backup
            - github.com/ringshard/ringshard/internal/mover
            - github.com/ringshard/ringshard/internal/changelog
            - github.com/ringshard/ringshard/internal/archive
            - github.com/ringshard/ringshard/internal/bulk
            - github.com/ringshard/ringshard/internal/expiry
            - github.com/ringshard/ringshard/internal/integrity
            - github.com/ringshard/ringshard/internal/policy
            - github.com/ringshard/ringshard/internal/rebuild
        standin:
          list-mode: lax
          files: ["**/internal/standin/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend$
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/headroom
            - github.com/ringshard/ringshard/internal/format
            - github.com/ringshard/ringshard/internal/home
            - github.com/ringshard/ringshard/internal/core
            - github.com/ringshard/ringshard/store$
        admin:
          list-mode: lax
          files: ["$all", "!**/internal/admin/**", "!**/store/admin/**", "!**/cmd/ringshard/**"]
          deny:
            - pkg: github.com/ringshard/ringshard/internal/admin
              desc: it lies above store, and serves only the admin routes and the command
        engines:
          list-mode: lax
          files: ["**/backend/**", "!$test"]
          deny:
            - pkg: github.com/ringshard/ringshard/
              desc: imports point down only; see docs/architecture.md
          allow:
            - github.com/ringshard/ringshard/backend
            - github.com/ringshard/ringshard/internal/platform
            - github.com/ringshard/ringshard/internal/format/record
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
