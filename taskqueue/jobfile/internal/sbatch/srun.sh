#!/bin/sh
# This stands in for srun in a script. The real one would look for a job that Slurm does not know.
# It runs the command once for each of --ntasks, on this node.
if [ "${GAGGLE_NODES:-1}" -gt 1 ]; then
	echo "gaggle: srun cannot reach the task's other nodes, since its pilots are in no Slurm job: use mpirun, or the hosts in \$GAGGLE_NODE_FILE" >&2
	exit 2
fi
count=${SLURM_NTASKS:-1}
while [ $# -gt 0 ]; do
	option=$1 value=
	case $option in
	--) shift; break ;;
	--*=*) value=${option#*=} option=${option%%=*} ;;
	-[AcCdDeGiJLmnNopqrtwx] | --ntasks | --ntasks-per-* | --nodes | --nodelist | --cpus-per-* | --cpu[-_]bind | --mem | --mem-* | --mpi | \
	--gres | --gpus | --gpus-per-* | --gpu-bind | --time | --job-name | --partition | --account | --qos | --distribution | --hint | \
	--output | --error | --input | --chdir | --export) value=$2; shift ;;
	-[nDeio]?*) value=${option#-?}; option=${option%"$value"} ;;
	-*) ;;
	*) break ;;
	esac
	shift
	case $option in
	-n | --ntasks) count=$value ;;
	-D | --chdir) cd -- "$value" || exit ;;
	-[eiol] | --error | --input | --output | --label | --export | --multi-prog | --container*)
		[ "$option$value" = --exportALL ] || echo "gaggle: srun's $option is ignored" >&2 ;;
	esac
done
[ $# -gt 0 ] || { echo "gaggle: srun has no command to run" >&2; exit 2; }
case $count in '' | 0* | *[!0-9]* | ??????*) echo "gaggle: srun cannot start '$count' tasks" >&2; exit 2 ;; esac
export SLURM_NTASKS="$count" SLURM_NPROCS="$count"
[ "$count" != 1 ] || exec "$@"
rank=0 started= worst=0
while [ "$rank" -lt "$count" ]; do
	SLURM_PROCID=$rank SLURM_LOCALID=$rank "$@" &
	started="$started $!" rank=$((rank + 1))
done
for pid in $started; do
	wait "$pid"
	status=$?
	[ "$status" -le "$worst" ] || worst=$status
done
exit "$worst"
