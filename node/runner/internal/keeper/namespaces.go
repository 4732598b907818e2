package keeper

import (
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// askForNamespaces has a process start as the init of new user, mount and PID namespaces, under the same ids.
func askForNamespaces(attributes *syscall.SysProcAttr) {
	attributes.Cloneflags = syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS | syscall.CLONE_NEWPID
	attributes.UidMappings = []syscall.SysProcIDMap{{ContainerID: os.Geteuid(), HostID: os.Geteuid(), Size: 1}}
	attributes.GidMappings = []syscall.SysProcIDMap{{ContainerID: os.Getegid(), HostID: os.Getegid(), Size: 1}}
	attributes.AmbientCaps = []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_SYS_RESOURCE}
}

// enterInit starts the keeper's command and exits after its last process, if this process was started for that.
func enterInit() {
	command := beginHelper(Namespaces, confineInit)
	if command == nil {
		return
	}
	started := time.Now()
	attributes := &syscall.ProcAttr{Dir: command.Dir, Env: command.Env, Files: []uintptr{0, 1, 2}, Sys: &syscall.SysProcAttr{Setpgid: true}}
	first, err := forkExec(command.Path, command.Argv, attributes, 0)
	if err != nil {
		failHelper(ExecFailed, err)
	}
	sendReport(&Outcome{})

	ending := awaitFirst(first, started)
	if pid, err := syscall.Wait4(-1, nil, syscall.WNOHANG|syscall.WALL, nil); pid > 0 || err == nil {
		ending.Survivors = 1
	}
	sendReport(ending)
	code := 1
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, syscall.WALL, nil)
		if err == syscall.ECHILD {
			syscall.Exit(code)
		}
		if pid > 0 && status.Exited() {
			code = 0
		}
	}
}

// awaitFirst reaps orphans until the command's first process has ended.
func awaitFirst(first int, started time.Time) *Outcome {
	ending := new(Outcome)
	for {
		var info unix.Siginfo
		if unix.Waitid(unix.P_ALL, 0, &info, unix.WEXITED|unix.WNOWAIT|unix.WALL, nil) != nil {
			continue // it was interrupted, since there is a child
		}
		if time.Since(started) >= minInspected {
			ending.Exposure = exposureOf(first)
		}
		if pid, _ := syscall.Wait4(-1, &ending.Status, syscall.WALL, nil); pid == first {
			return ending
		}
	}
}

func confineInit(isolation *Isolation) error {
	if err := mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC); err != nil {
		return err
	}
	if err := hideFiles(isolation); err != nil {
		return err
	}
	// In namespaces of its own, a task could drop every mount and then rename the paths that those cover.
	if err := os.WriteFile("/proc/sys/user/max_user_namespaces", []byte("0"), 0); err != nil {
		return err
	}
	spreadProcessIDs()
	dropSignalHandlers()
	_ = os.WriteFile("/proc/self/comm", []byte("task-init"), 0)
	// Its other threads keep their capabilities, so the command must not reach its memory.
	return os.NewSyscallError("forbidding traces", unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0))
}

// spreadProcessIDs starts the namespace's ids at a random one. Programs such as Open MPI
// name files in /dev/shm after their id, which would otherwise be the same in every task.
func spreadProcessIDs() {
	var buffer [32]byte
	most, _ := strconv.Atoi(strings.TrimSpace(string(readHead("/proc/sys/kernel/pid_max", buffer[:]))))
	if most > 0 {
		_ = os.WriteFile("/proc/sys/kernel/ns_last_pid", []byte(strconv.Itoa(rand.IntN(most))), 0) // not every kernel has it
	}
}

// dropSignalHandlers leaves an init with none of the runtime's. The kernel then gives it no signal, but SIGKILL and SIGSTOP from outside.
func dropSignalHandlers() {
	const signals = 64
	var byDefault [4]uint64 // a struct sigaction
	for signal := uintptr(1); signal <= signals; signal++ {
		_, _, _ = syscall.RawSyscall6(unix.SYS_RT_SIGACTION, signal, uintptr(unsafe.Pointer(&byDefault)), 0, signals/8, 0, 0)
	}
}
