# A campus cluster and a slower remote site whose storage is congested for ten minutes.
#   gaggle sim --scenario examples/scenarios/campus.yaml
sites:
  - name: campus
    pilots: 12
    cpus: 8
    memory: 32G
    batch_wait: 10s..2m
    lifetime: 1h
  - name: remote
    pilots: 40
    speed: 0.6..1.1
    batch_wait: 1m..15m
    lifetime: 40m
    bandwidth: {link: 100M, storage: 200M}
    congestion:
      - {from: 15m, until: 25m, storage: 5M}
jobs:
  - {user: ada, workflow: merge, tasks: 900, run_time: 3m, output_size: 50M, time: 10m}
  - {user: bo, at: 10m, tasks: 60, cpus: 4, run_time: 5m, failures: 0.05, retries: 3}
