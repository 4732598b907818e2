# The first attempt of one task hangs, as on a node with a stuck disk. An idle pilot starts a second attempt.
#   gaggle run examples/backup/job.yaml --pilots 2 --cpus 1
for: {n: 1..4}
run: |
  [ "$n/$GAGGLE_ATTEMPT" != 4/1 ] || sleep 3600
  echo "$((n * n)) by attempt $GAGGLE_ATTEMPT" > "square-$n"
outputs: [square-$n]
backup: true
