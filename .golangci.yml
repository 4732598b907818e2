version: "2"
linters:
  default: standard
  enable: [bodyclose, depguard, errorlint, forbidigo, misspell, nolintlint, unconvert, unparam, wastedassign]
  settings:
    depguard:
      rules:
        pure-cores:
          files:
            - "**/taskqueue/state/**"
            - "**/taskqueue/internal/garbage/**"
            - "**/node/site/**"
            - "**/matcher/**"
            - "${base-path}/internal/{attempt,filesource,handover}/**"
            - "**/factory/policy/**"
            - "!$test"
          deny:
            - {pkg: os, desc: a pure core touches no file or process}
            - {pkg: net, desc: a pure core touches no socket}
            - {pkg: sync, desc: a pure core has no goroutines}
            - {pkg: math/rand, desc: a pure core has no random source}
            - {pkg: crypto/rand, desc: a pure core has no random source}
        # The import order. Each rule denies all of gaggle but what it lists: a path with
        # everything under it or, with a final $, that one package. Tests may import anything.
        # sim and cmd/gaggle are at the top, and need no rule.
        ground-floor:
          files: ["${base-path}/internal/**", "!${base-path}/internal/{attempt,filesource,gateway,handover,jobmodel}/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "the ground floor imports nothing above it"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
        ground-floor-with-api:
          files: ["${base-path}/internal/{attempt,filesource,gateway,handover,jobmodel}/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "this part of the ground floor may import only the API's and the overlay's types"}]
          allow:
            - github.com/gaggle-sched/gaggle/dht$
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/taskqueue/api$
        classad:
          files: ["${base-path}/matcher/classad/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
        api:
          files: ["${base-path}/taskqueue/api/**", "${base-path}/taskqueue/internal/codec/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher/classad
            - github.com/gaggle-sched/gaggle/taskqueue/internal/codec
        matcher:
          files: ["${base-path}/matcher/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
        dht:
          files: ["${base-path}/dht/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/dht
        storage:
          files: ["${base-path}/cache/storage/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/dht
            - github.com/gaggle-sched/gaggle/cache/storage
        jobfile:
          files: ["${base-path}/taskqueue/jobfile/**", "${base-path}/taskqueue/internal/graph/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/taskqueue/internal/graph
            - github.com/gaggle-sched/gaggle/taskqueue/jobfile
        state:
          files: ["${base-path}/taskqueue/state/**", "${base-path}/taskqueue/internal/garbage/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/taskqueue/internal/codec
            - github.com/gaggle-sched/gaggle/taskqueue/internal/garbage
            - github.com/gaggle-sched/gaggle/taskqueue/internal/graph
            - github.com/gaggle-sched/gaggle/taskqueue/internal/pages
            - github.com/gaggle-sched/gaggle/taskqueue/state
        cache:
          files: ["${base-path}/cache/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/dht
            - github.com/gaggle-sched/gaggle/cache
        site:
          files: ["${base-path}/node/site/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/dht
            - github.com/gaggle-sched/gaggle/cache
            - github.com/gaggle-sched/gaggle/node/site
        runner:
          files: ["${base-path}/node/runner/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/dht
            - github.com/gaggle-sched/gaggle/cache
            - github.com/gaggle-sched/gaggle/node/site
            - github.com/gaggle-sched/gaggle/node/runner
            - github.com/gaggle-sched/gaggle/node/internal/host
        node:
          files: ["${base-path}/node/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "a pilot knows the queue only by its API, and reads sizes and durations with internal/units"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/dht
            - github.com/gaggle-sched/gaggle/cache
            - github.com/gaggle-sched/gaggle/node
        factory:
          files: ["${base-path}/taskqueue/factory/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/taskqueue/factory
        web:
          files: ["${base-path}/taskqueue/web/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/taskqueue/api$
            - github.com/gaggle-sched/gaggle/taskqueue/jobfile$
            - github.com/gaggle-sched/gaggle/taskqueue/web
        taskqueue:
          files: ["${base-path}/taskqueue/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/gaggle-sched/gaggle/, desc: "it is not above this package in the table of docs/architecture.md"}]
          allow:
            - github.com/gaggle-sched/gaggle/internal/
            - github.com/gaggle-sched/gaggle/matcher
            - github.com/gaggle-sched/gaggle/cache/storage
            - github.com/gaggle-sched/gaggle/taskqueue
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTimer|NewTicker)$
          msg: a pure core is told the time
        - pattern: ^backoff\.Sleep$
          msg: a pure core is told the time
  exclusions:
    presets: [std-error-handling]
    rules:
      - linters: [forbidigo]
        path-except: ^(taskqueue/state|taskqueue/internal/(garbage|graph)|taskqueue/factory/policy|node/site|matcher|internal/(attempt|filesource|handover))/
      - linters: [forbidigo]
        path: _test\.go$
formatters:
  enable: [gofmt]
