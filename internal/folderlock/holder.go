package folderlock

import (
	"fmt"
	"os"
	"strings"
	"syscall"
)

// Holder names a process beyond doubt.
type Holder struct {
	Host string `json:"host"`
	PID  int    `json:"pid"`
	// Boot and Namespace say where PID has its meaning. Started tells the process from a later one with that id.
	Boot      string `json:"boot"`
	Namespace string `json:"pid_namespace"`
	Started   string `json:"started"`
	// Inode is the folder's. A copy of the folder has another, and is not held.
	Inode uint64 `json:"inode"`
	// Flocked says that the process has flock on the folder too.
	Flocked bool `json:"flocked"`
}

func (h Holder) String() string {
	if h.PID == 0 {
		return "an unknown process"
	}
	return fmt.Sprintf("process %d on %s", h.PID, h.Host)
}

// OnThisHost says whether the holder ran on a host of this name.
func (h Holder) OnThisHost() bool {
	host, _ := os.Hostname()
	return h.Host == host
}

// thisProcess leaves empty what it cannot find out.
func thisProcess(dir string) Holder {
	h := Holder{PID: os.Getpid(), Started: startTime(os.Getpid())}
	h.Host, _ = os.Hostname()
	h.Namespace, _ = os.Readlink("/proc/self/ns/pid")
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	h.Boot = strings.TrimSpace(string(boot))
	var folder syscall.Stat_t
	if syscall.Stat(dir, &folder) == nil {
		h.Inode = folder.Ino
	}
	return h
}

// startTime returns the clock tick at which a process started, or "" if it has ended.
func startTime(pid int) string {
	const stateField, startField = 0, 19 // counted from the end of the program's name
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) <= startField || fields[stateField] == "Z" {
		return ""
	}
	return fields[startField]
}

// stateOnThisHost judges a holder that ran on the host of self.
func (h Holder) stateOnThisHost(self Holder) State {
	if h.Boot != self.Boot || h.Inode != self.Inode {
		return Abandoned
	}
	canSeeProcess := h.Namespace == self.Namespace && h.Started != ""
	switch {
	case canSeeProcess && startTime(h.PID) == h.Started:
		return Held
	case canSeeProcess, h.Flocked && self.Flocked:
		return Abandoned
	}
	return Unsure
}
