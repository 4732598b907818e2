# The factory supplies ten sites, one of them broken, through a day's varying load.
#   gaggle sim --scenario examples/scenarios/factory-day.yaml
sites:
  - {name: campus,    pilots: 12, cpus: 4, batch_wait: 10s..1m, lifetime: 12h, factory: {idle_exit: 1m}}
  - {name: physics,   pilots: 8,  cpus: 4, batch_wait: 30s..3m, lifetime: 6h,  factory: {idle_exit: 1m}}
  - {name: broken,    pilots: 40, cpus: 4, batch_wait: 10s..1m, lifetime: 12h, factory: {idle_exit: 1m}, broken: exits}
  - {name: chemistry, pilots: 20, cpus: 1, batch_wait: 1m..5m,  lifetime: 8h,  factory: {idle_exit: 1m}}
  - {name: cloud,     pilots: 10, cpus: 2, batch_wait: 2m..4m,  lifetime: 24h, factory: {idle_exit: 1m}}
  - {name: north,     pilots: 20, cpus: 1, batch_wait: 2m..15m, lifetime: 4h,  factory: {idle_exit: 1m}, speed: 0.7..1}
  - {name: south,     pilots: 8,  cpus: 4, batch_wait: 5m..20m, lifetime: 12h, factory: {idle_exit: 1m}}
  - {name: east,      pilots: 20, cpus: 1, batch_wait: 10m..40m, lifetime: 24h, factory: {idle_exit: 1m}, speed: 0.8..1.2}
  - {name: west,      pilots: 10, cpus: 2, batch_wait: 20m..1h, lifetime: 12h, factory: {idle_exit: 1m}}
  - {name: national,  pilots: 6,  cpus: 8, batch_wait: 1h..3h,  lifetime: 24h, factory: {idle_exit: 1m}, speed: 1.3}
jobs:
  - {at: 0,      user: ada, tasks: 200,  run_time: 10m}
  - {at: 3h,     user: bo,  tasks: 20,   run_time: 5m}
  - {at: 7h,     user: cy,  tasks: 600,  run_time: 10m, workflow: chain}
  - {at: 9h,     user: ada, tasks: 3000, run_time: 8m}
  - {at: 10h30m, user: bo,  tasks: 900,  run_time: 15m, workflow: merge}
  - {at: 14h,    user: cy,  tasks: 4000, run_time: 4m}
  - {at: 15h,    user: bo,  tasks: 300,  run_time: 30m}
  - {at: 18h,    user: ada, tasks: 900,  run_time: 6m,  workflow: split}
  - {at: 21h,    user: cy,  tasks: 100,  run_time: 20m}
  - {at: 23h,    user: bo,  tasks: 50,   run_time: 3m}
