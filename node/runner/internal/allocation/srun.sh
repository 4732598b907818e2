# This runs the real srun inside the pilot's job, on the task's own nodes. slurm.go writes the gaggle_ variables above it.
export SLURM_JOB_ID="$gaggle_job" SLURM_JOBID="$gaggle_job" SLURM_OVERLAP=1
[ -z "$gaggle_conf" ] || export SLURM_CONF="${SLURM_CONF:-$gaggle_conf}"
if [ -z "$GAGGLE_SLURM_NODES" ]; then
	# The task shares its pilot. Slurm would give the step all of the job's cores and GPUs.
	gaggle_cores=$(sed -n 's/^Cpus_allowed_list:[[:space:]]*//p' /proc/self/status)
	gaggle_devices=$(env | sed -n 's/^[A-Z]*_VISIBLE_DEVICES=/export &/p')
	export gaggle_cores gaggle_devices SLURM_JOB_NUM_NODES=1 SLURM_TASK_PROLOG="${SLURM_TASK_PROLOG:-$gaggle_prolog}"
fi
# Unlike --nodelist, --exclude goes with any -N or -w that the task gives.
gaggle_own=${GAGGLE_SLURM_NODES:-$gaggle_own}
if [ -n "$gaggle_own" ] && [ "$gaggle_own" != "$gaggle_all" ]; then
	gaggle_others=$("${gaggle_srun%/*}/scontrol" show hostnames "$gaggle_all" | grep -v -x -F "$(echo "$gaggle_own" | tr , '\n')" | paste -s -d , -)
	[ -z "$gaggle_others" ] || set -- --exclude="$gaggle_others" "$@"
fi
exec "$gaggle_srun" "$@"
