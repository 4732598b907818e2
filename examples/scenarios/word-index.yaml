# The word-index example's own job file, as if its tasks were long and its files large.
#   gaggle sim --scenario examples/scenarios/word-index.yaml
sites:
  - {pilots: 8, cpus: 2}
jobs:
  - file: ../word-index/job.yaml
    at: 30s
    run_time: 1m
    output_size: 200M
    steps:
      count: {run_time: 4m, output_size: 20M}
      top: {run_time: 10s, output_size: 2K}
