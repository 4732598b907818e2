package runner

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// This file lets a user's pilots on one node share their trials of a container runtime, since each takes about a second of CPU.

const (
	// trialLife is how long the answers of a trial stand for other pilots, and failedTrialLife how long if it failed.
	trialLife       = 5 * time.Minute
	failedTrialLife = 30 * time.Second
	trialLockPause  = 50 * time.Millisecond
	maxTrialBytes   = 1 << 20
)

// trialsFolder is a variable for the sake of tests.
var trialsFolder = fmt.Sprintf("/tmp/gaggle-runtimes-%d", os.Geteuid())

// trial is one check of a runtime. It makes only those calls to which no recent trial has the answer.
type trial struct {
	containers *containers
	// empty is a folder that stands for an image.
	empty string
	// file is locked until end. It is nil if the answers cannot be shared.
	file    *os.File
	record  trialRecord
	changed bool
}

// trialRecord is what pilots share. It holds a runtime's answers and not the flags that follow from them, so it cannot add any.
type trialRecord struct {
	Made   time.Time
	Failed bool
	// Answers has each call's arguments for its key.
	Answers map[string]savedAnswer
}

type savedAnswer struct {
	Text, Error string
	Status      int
}

// beginTrial waits while another pilot tries out the same runtime in the same circumstances.
func (c *containers) beginTrial(ctx context.Context, path, empty string) *trial {
	t := &trial{containers: c, empty: empty, file: lockTrial(ctx, c.circumstances(path))}
	isReadable := t.file != nil && json.NewDecoder(io.LimitReader(t.file, maxTrialBytes)).Decode(&t.record) == nil
	if !isReadable || !t.record.isRecent() || t.record.Answers == nil {
		t.record = trialRecord{Made: time.Now(), Answers: map[string]savedAnswer{}}
	}
	return t
}

func (r *trialRecord) isRecent() bool {
	life := trialLife
	if r.Failed {
		life = failedTrialLife
	}
	age := time.Since(r.Made)
	return age >= 0 && age < life
}

func (t *trial) call(ctx context.Context, argv ...string) answer {
	key := strings.ReplaceAll(strings.Join(argv, " "), t.empty, "")
	saved, known := t.record.Answers[key]
	if known {
		a := answer{text: saved.Text, status: saved.Status}
		if saved.Error != "" {
			a.err = errors.New(saved.Error)
		}
		return a
	}
	a := t.containers.call(ctx, argv...)
	saved = savedAnswer{Text: a.text, Status: a.status}
	if a.err != nil {
		saved.Error = a.err.Error()
	}
	t.record.Answers[key] = saved
	t.changed = true
	return a
}

// end shares the new answers, unless the trial ended with its own pilot.
func (t *trial) end(ctx context.Context, failed bool) {
	if t.file == nil {
		return
	}
	defer t.file.Close()
	if !t.changed || errors.Is(ctx.Err(), context.Canceled) {
		return
	}
	if failed {
		t.record.Failed = true
		t.record.Made = time.Now() // it may have taken until its timeout
	}
	data, err := json.Marshal(t.record)
	if err == nil && t.file.Truncate(0) == nil {
		_, _ = t.file.WriteAt(data, 0) // a record that is not whole counts as none
	}
}

// lockTrial returns the locked file of the trials in some circumstances, or nil if it cannot have one in time.
func lockTrial(ctx context.Context, circumstances string) *os.File {
	_ = os.Mkdir(trialsFolder, 0o700) // it is usually there
	var folder syscall.Stat_t
	if syscall.Lstat(trialsFolder, &folder) != nil {
		return nil
	}
	if folder.Mode&(syscall.S_IFMT|0o077) != syscall.S_IFDIR || int(folder.Uid) != os.Geteuid() {
		return nil
	}
	removeOldTrials()
	name := fmt.Sprintf("%s/%.16x", trialsFolder, sha256.Sum256([]byte(circumstances)))
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil
	}
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		_ = file.Close()
		return nil
	}
	// The holder may be suspended, so the wait has an end.
	ctx, cancel := context.WithTimeout(ctx, checkTimeout+time.Second)
	defer cancel()
	for {
		err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return file
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) || backoff.Sleep(ctx, trialLockPause) != nil {
			_ = file.Close()
			return nil
		}
	}
}

func removeOldTrials() {
	entries, _ := os.ReadDir(trialsFolder)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > trialLife {
			_ = os.Remove(filepath.Join(trialsFolder, entry.Name())) // another pilot may have been quicker
		}
	}
}

// circumstances describes what a runtime's answers depend on: the node, the runtime's file and settings, and the scratch disk.
func (c *containers) circumstances(path string) string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	userNamespace, _ := os.Readlink("/proc/self/ns/user")
	var scratch syscall.Stat_t
	_ = syscall.Stat(c.root, &scratch) // the trial itself will say what is wrong with it
	parts := []string{string(boot), userNamespace, fmt.Sprint(scratch.Dev)}

	config, _ := os.UserConfigDir()
	files := []string{path, "/etc/subuid", "/etc/apptainer/apptainer.conf", "/etc/singularity/singularity.conf"}
	for _, folder := range []string{"/etc", config} {
		files = append(files, folder+"/containers/containers.conf", folder+"/containers/storage.conf")
	}
	for _, entry := range runtimeEnvironment(taskPath(os.Getenv("PATH")), false).entries {
		name, value, _ := strings.Cut(entry, "=")
		if name == "TMPDIR" || name == "XDG_SESSION_ID" {
			continue // each batch job or login has its own
		}
		parts = append(parts, entry)
		if strings.HasSuffix(name, "_CONF") {
			files = append(files, value)
		}
	}
	for _, file := range files {
		var stat syscall.Stat_t
		_ = syscall.Stat(file, &stat) // that it is missing is a circumstance too
		parts = append(parts, fmt.Sprint(file, stat.Ino, stat.Size, stat.Ctim))
	}
	slices.Sort(parts)
	return strings.Join(parts, "\x00")
}
