#!/bin/sh
# Slurm runs this as a child of each process that srun starts, and gives that process the variables that it prints.
taskset -p -c "$gaggle_cores" "$PPID" >/dev/null 2>&1
printf '%s\n' "$gaggle_devices"
