# A profile for Snakemake 7.
cluster: gaggle snakemake submit
cluster-status: gaggle snakemake status
cluster-cancel: cancel.sh
jobs: 100
# Without this, Snakemake makes up numbers for the rules that declare none.
default-resources: [mem_mb=0, disk_mb=0]
