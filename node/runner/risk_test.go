package runner

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestSignalRisk(t *testing.T) {
	t.Parallel()
	r := newRunner(t, Options{})
	// The sleeps make each task last long enough to be inspected.
	for _, c := range []struct {
		argv []string
		want SignalRisk
	}{
		{[]string{"sleep", "0.02"}, RiskLow},
		{[]string{"sh", "-c", "sleep 0.02; :"}, RiskIndirect},
		{[]string{"python3", "-c", "import signal, time; signal.signal(signal.SIGTERM, print); time.sleep(0.02)"}, RiskIndirect},
		{[]string{"sh", "-c", "trap exit TERM; sleep 0.02; :"}, RiskHigh},
		{[]string{"sh", "-c", "trap exit USR1; sleep 0.02; :"}, RiskHigh},
		{[]string{"sh", "-c", "sleep 0.02; sh -c 'kill $$'; :"}, RiskHigh},
		{[]string{"false"}, RiskHigh},
		{[]string{"sh", "-c", "kill -SEGV $$"}, RiskHigh},
		{[]string{"sh", "-c", "kill -KILL $$"}, RiskEvident},
		{[]string{"sh", "-c", "exit 140"}, RiskEvident},
	} {
		if _, err := exec.LookPath(c.argv[0]); err != nil {
			t.Logf("passing over %q: %v", c.argv, err)
			continue
		}
		if got := newSandbox(t, r).Run(t.Context(), Spec{Task: api.Task{Argv: c.argv}}); got.Risk != c.want {
			t.Errorf("%q has risk %d, want %d; stderr %q", c.argv, got.Risk, c.want, got.Stderr)
		}
	}
}

func TestAWarningToAWholeBatchJobIsTheNodesFault(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGUSR2} {
		script := `trap 'sleep 0.5; exit 0' USR1 USR2; echo $PPID $$ ready; while :; do sleep 0.05; done`
		printed, results := begin(t.Context(), t, sandbox(t), shell(script))
		for pid := range strings.FieldsSeq(printed) {
			kill(t, pid, signal)
		}
		expect(t, <-results, NodeFault, "batch job")
	}
}
