package keeper

import (
	"bytes"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"
)

// srunPatience bounds the wait for srun to end its step.
const srunPatience = 2 * time.Second

// endSlurmSteps has each srun among some processes end what it has started. Those
// processes are Slurm's children and not the keeper's, so they would outlive a SIGKILL.
func endSlurmSteps(processes []process) {
	sruns := slices.DeleteFunc(slices.Clone(processes), isNoSrun)
	signalAll(sruns, syscall.SIGTERM)
	signalAll(sruns, syscall.SIGCONT)
	for deadline := time.Now().Add(srunPatience); len(sruns) > 0 && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
		sruns = slices.DeleteFunc(sruns, isNoSrun)
	}
}

// isNoSrun is also true of an srun that has exited.
func isNoSrun(p process) bool {
	stat, _ := os.ReadFile("/proc/" + strconv.Itoa(p.pid) + "/stat") // it fails if the process has gone
	return !bytes.Contains(stat, []byte(" (srun) ")) || bytes.Contains(stat, []byte(") Z "))
}
