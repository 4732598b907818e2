# This is the end of a task's launcher. launcher.go writes what comes before it, and sets the gaggle_ variables.

# A task with nodes, on pilots of a Slurm job, keeps that job's id, nodes and srun.
gaggle_in_slurm=false
[ -z "$GAGGLE_SLURM_NODES" ] || gaggle_in_slurm=true gaggle_slurm_job=$SLURM_JOB_ID

# Scripts name scratch folders and files after SLURM_JOB_ID, so each task of an array gets a number of its own.
SLURM_JOB_ID=${GAGGLE_TASK%%/*}
if [ -n "$SLURM_ARRAY_TASK_COUNT" ]; then
	export SLURM_ARRAY_JOB_ID="$SLURM_JOB_ID" SLURM_ARRAY_TASK_ID="$GAGGLE_ARRAY_INDEX"
	SLURM_JOB_ID=$((SLURM_ARRAY_JOB_ID * 10000000 + SLURM_ARRAY_TASK_ID))
fi
if $gaggle_in_slurm; then
	gaggle_nodes=$GAGGLE_SLURM_NODES
elif [ -n "$GAGGLE_NODE_FILE" ]; then
	gaggle_nodes=$(cut -d . -f 1 "$GAGGLE_NODE_FILE" | paste -s -d , -)
else
	gaggle_nodes=$(uname -n)
	gaggle_nodes=${gaggle_nodes%%.*}
fi
SLURMD_NODENAME=${gaggle_nodes%%,*}
SLURM_JOB_UID=$(id -u)
SLURM_JOB_USER=$(id -un 2>/dev/null) || SLURM_JOB_USER=$SLURM_JOB_UID
export SLURM_JOB_ID SLURMD_NODENAME SLURM_JOB_UID SLURM_JOB_USER SLURM_JOBID="$SLURM_JOB_ID"
export SLURM_JOB_NODELIST="$gaggle_nodes" SLURM_NODELIST="$gaggle_nodes"
export SLURM_JOB_NUM_NODES="${GAGGLE_NODES:-1}" SLURM_NNODES="${GAGGLE_NODES:-1}" SLURM_NODEID=0 SLURM_PROCID=0 SLURM_LOCALID=0
if [ "${GAGGLE_ATTEMPT:-1}" -gt 1 ]; then export SLURM_RESTART_COUNT=$((GAGGLE_ATTEMPT - 1)); fi

gaggle_name_files
for gaggle_file in "$gaggle_out" "$gaggle_err"; do
	case $gaggle_file in ?*/*) mkdir -p -- "${gaggle_file%/*}" || exit ;; esac
	if $gaggle_appends; then true >>"$gaggle_file" || exit; else true >"$gaggle_file" || exit; fi
done
printf 'The script writes to %s\n' "$gaggle_out"
if $gaggle_in_slurm; then
	SLURM_JOB_ID=$gaggle_slurm_job SLURM_JOBID=$gaggle_slurm_job
elif [ "${GAGGLE_NODES:-1}" -gt 1 ]; then
	# mpirun would take these for a real job, and pass over the list of nodes that it has.
	unset SLURM_JOBID SLURM_NODELIST
fi

gaggle_spool=$(mktemp -d) || exit
trap 'rm -rf "$gaggle_spool"' EXIT
mkdir "$gaggle_spool/bin" || exit
printf %s "$gaggle_script" >"$gaggle_spool/slurm_script" || exit
if $gaggle_in_slurm; then gaggle_srun='#!/bin/sh
exec /bin/sh "$GAGGLE_SLURM_SRUN" "$@"'; fi
printf %s "$gaggle_srun" >"$gaggle_spool/bin/srun" || exit
chmod +x "$gaggle_spool/slurm_script" "$gaggle_spool/bin/srun"
export PATH="$gaggle_spool/bin:$PATH"
# A function still hides the real srun after a profile or a module has changed PATH.
if [ -n "$BASH_VERSION" ]; then
	export GAGGLE_SRUN="$gaggle_spool/bin/srun"
	srun() { /bin/sh "$GAGGLE_SRUN" "$@"; }
	export -f srun
fi

# The script gets each signal too, and the launcher must outlive it.
trap : TERM INT HUP USR1 USR2
"$gaggle_interpreter" ${gaggle_option:+"$gaggle_option"} "$gaggle_spool/slurm_script" "$@" <"$gaggle_in" >>"$gaggle_out" 2>>"$gaggle_err"
gaggle_status=$?
# The summary of a failure shows the task's own standard error.
if [ "$gaggle_status" != 0 ] && [ -f "$gaggle_err" ] && [ -s "$gaggle_err" ]; then
	printf 'The end of %s:\n' "$gaggle_err" >&2
	tail -c 2000 -- "$gaggle_err" | tail -n 4 >&2
fi
exit "$gaggle_status"
