# Replays a trace in the Standard Workload Format.
#   gaggle sim --scenario examples/scenarios/trace.yaml
sites:
  - {name: cluster, pilots: 4, cpus: 16}
jobs:
  - swf: trace.swf
