# The split example's own job file, as if each number took 1 ms, on pilots whose speeds differ tenfold.
#   gaggle sim --scenario examples/scenarios/split.yaml
sites:
  - {pilots: 20, speed: 0.1..1}
jobs:
  - file: ../split/job.yaml
    at: 30s
    output_size: 1K
    steps:
      count: {run_time: 1ms, startup: 10ms}
      sum: {run_time: 1s}
