# Builds a string of 64 MiB. Its first guess of memory is too small, so it runs again with more.
#   gaggle run examples/max-memory/job.yaml
run: |
  awk 'BEGIN { s = "x"; while (length(s) < 2^26) s = s s; system("sleep 1"); print length(s) }' > length.txt
outputs: [length.txt]
memory: 60M
max_memory: 1G
