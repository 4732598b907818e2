// Package environ decides which variables may pass from a user's shell to a task on another node.
package environ

import (
	"os"
	"slices"
	"strings"
)

// SetupVariable is set by a factory's batch script. It names, between spaces, the variables
// that the site's setup has exported, which the pilot passes on to its tasks.
const SetupVariable = "GAGGLE_SETUP_EXPORTS"

// DefaultPath stands in for a PATH that is not set.
const DefaultPath = "/usr/local/bin:/usr/bin:/bin"

// MaxBytes bounds an encoded environment. Linux starts no program with much more.
const MaxBytes = 1 << 20

// The names in these lists stay behind. A name that ends in * stands for all that start with it.
var (
	ofLogin = strings.Fields(`_ PWD OLDPWD SHLVL PS1 PROMPT_COMMAND TERM TERM_* TERMCAP COLORTERM COLUMNS LINES TTY GPG_TTY
		DISPLAY WAYLAND_DISPLAY XAUTHORITY WINDOWID SESSION_MANAGER DBUS_SESSION_* XDG_RUNTIME_DIR XDG_SESSION_* XDG_SEAT XDG_VTNR
		SSH_* GPG_AGENT_INFO KRB5CCNAME SUDO_* TMUX TMUX_PANE STY WINDOW VSCODE_* HOST HOSTNAME MAIL MOTD_SHOWN
		INVOCATION_ID JOURNAL_STREAM NOTIFY_SOCKET`)
	ofBatchJob = strings.Fields(`SLURM_* SLURMD_* SRUN_DEBUG PBS_* LSB_* LS_SUBCWD LS_JOBPID SGE_* _CONDOR_* BATCH_SYSTEM
		PMI_* PMIX_* OMPI_COMM_WORLD_*`)
	// ofGridEngineJob are so plain that they are a job's only where Grid Engine has started one.
	ofGridEngineJob = strings.Fields(`JOB_ID JOB_NAME JOB_SCRIPT NSLOTS NHOSTS NQUEUES QUEUE PE PE_HOSTFILE REQUEST RESTARTED ENVIRONMENT`)
	ofNode          = strings.Fields(`TMPDIR TMP TEMP`)
	ofDevices       = strings.Fields(`CUDA_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES HIP_VISIBLE_DEVICES
		NVIDIA_VISIBLE_DEVICES GPU_DEVICE_ORDINAL ZE_AFFINITY_MASK`)
	ofGaggle = strings.Fields(`GAGGLE_* gaggle_*`)
	always   = slices.Concat(ofLogin, ofBatchJob, ofNode, ofDevices, ofGaggle)
)

// ofCluster pass all the same. They tell a batch system's commands where the cluster is.
var ofCluster = strings.Fields(`SLURM_CONF SLURM_CONF_SERVER PBS_CONF_FILE PBS_DEFAULT PBS_EXEC PBS_HOME PBS_SERVER
	SGE_ROOT SGE_CELL SGE_CLUSTER_NAME SGE_QMASTER_PORT SGE_EXECD_PORT`)

// Portable returns the NAME=VALUE entries that mean the same on another node, sorted. It leaves
// out those of the login session, of a batch job, of the node's devices and of gaggle itself.
func Portable(entries []string) []string {
	inGridEngineJob := Get(entries, "SGE_O_WORKDIR") != ""
	seen := map[string]bool{}
	var kept []string
	for _, entry := range entries {
		name, _, hasValue := strings.Cut(entry, "=")
		if !hasValue || name == "" || seen[name] {
			continue
		}
		seen[name] = true
		if inGridEngineJob && isListed(name, ofGridEngineJob) {
			continue
		}
		if !isListed(name, always) || isListed(name, ofCluster) {
			kept = append(kept, entry)
		}
	}
	slices.Sort(kept)
	return kept
}

// WithoutDevices removes the entries that name this node's GPUs.
func WithoutDevices(entries []string) []string {
	return slices.DeleteFunc(entries, func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return isListed(name, ofDevices)
	})
}

// OfBatchJob returns the entries that a batch system has set for its job, or by which its commands find the cluster.
func OfBatchJob(entries []string) (kept []string) {
	inGridEngineJob := Get(entries, "SGE_O_WORKDIR") != ""
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry, "=")
		if isListed(name, ofBatchJob) || (inGridEngineJob && isListed(name, ofGridEngineJob)) {
			kept = append(kept, entry)
		}
	}
	return kept
}

func isListed(name string, list []string) bool {
	return slices.ContainsFunc(list, func(listed string) bool {
		if prefix, ok := strings.CutSuffix(listed, "*"); ok {
			return strings.HasPrefix(name, prefix)
		}
		return name == listed
	})
}

// Get returns a variable's value, or "" if it is not set.
func Get(entries []string, name string) string {
	for _, entry := range entries {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}

// EnsurePath gives this process a PATH if it has none, as in a job of HTCondor's.
func EnsurePath() {
	if os.Getenv("PATH") == "" {
		_ = os.Setenv("PATH", DefaultPath) // it fails only for a malformed name
	}
}

// Encode ends each entry with a NUL byte, as env -0 does.
func Encode(entries []string) []byte {
	var data []byte
	for _, entry := range entries {
		data = append(data, entry...)
		data = append(data, 0)
	}
	return data
}

// Decode reads what Encode wrote.
func Decode(data []byte) []string {
	return strings.FieldsFunc(string(data), func(r rune) bool { return r == 0 })
}
