package api

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
)

var namePattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@-]{0,63}$`)

// CheckName refuses a name that no user or site can have. kind is what the error calls the name's bearer, such as "site".
func CheckName(kind, name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%.80q cannot name a %s: use up to 64 letters, digits and _ . @ -, and start with a letter or digit", name, kind)
	}
	return nil
}

// Bounds on what a pilot says.
const (
	// MaxReasonBytes bounds the reason of an Outcome.
	MaxReasonBytes = 4096
	maxFaultBytes  = 32
	maxPilotBytes  = 64 << 10
	maxCpus        = 1 << 20
)

// Check refuses a description that no pilot would give.
func (p *Pilot) Check() error {
	size := len(p.ID) + len(p.Host) + len(p.Tag)
	for _, addr := range p.Addrs {
		size += len(addr) + 8
	}
	for name, value := range p.Attributes {
		size += len(name) + len(value) + 8
	}
	negativeResources := p.GPUs < 0 || p.MemoryBytes < 0 || p.DiskBytes < 0
	if err := p.Resources.Check(); err != nil {
		return fmt.Errorf("the pilot's resources: %w", err)
	}
	switch {
	case p.ID == "":
		return errors.New("the pilot has no id")
	case p.Cpus < 1 || p.Cpus > maxCpus || negativeResources:
		return fmt.Errorf("a pilot needs between 1 and %d cores, and no negative resources", maxCpus)
	case p.Ends.UTC().Year() < 1 || p.Ends.UTC().Year() > 9000:
		return errors.New("the end of the pilot's wall time is out of range")
	case size > maxPilotBytes:
		return fmt.Errorf("the pilot's addresses and attributes take %d bytes, and the limit is %d", size, maxPilotBytes)
	}
	return nil
}

// Check refuses an outcome that must not enter the queue's state.
func (o *Outcome) Check() error {
	if !slices.Contains([]End{Succeeded, Failed, Evicted, Lost, Returned, Orphaned}, o.End) {
		return fmt.Errorf("%.40q is no way for a lease to end", o.End)
	}
	if len(o.Reason) > MaxReasonBytes || len(o.Missing) > MaxFilesPerTask {
		return fmt.Errorf("an outcome has at most %d bytes of reason and %d files", MaxReasonBytes, MaxFilesPerTask)
	}
	if len(o.Fault) > maxFaultBytes {
		return fmt.Errorf("%.40q is no fault", o.Fault)
	}
	if o.Needs != nil && !o.Needs.inRange() {
		return errors.New("the task's new needs are out of range")
	}
	for _, cid := range []string{o.Stdout, o.Stderr} {
		if cid == "" {
			continue
		}
		if _, err := ParseCID(cid); err != nil {
			return err
		}
	}
	if o.Saved != nil {
		if err := o.Saved.Check(); err != nil {
			return err
		}
	}
	return checkFiles(o.Outputs)
}

func (n *Needs) inRange() bool {
	if n.Nodes < 0 || n.Nodes > maxCpus {
		return false
	}
	if n.Cpus < 0 || n.Cpus > maxCpus || n.CheckGPUShare() != nil {
		return false
	}
	return min(int64(n.GPUs), n.MemoryBytes, n.DiskBytes, int64(n.Time)) >= 0
}

// Check refuses a checkpoint that must not enter the queue's state.
func (c *Checkpoint) Check() error { return checkFiles(c.Files) }

func checkFiles(files []File) error {
	if len(files) > MaxFilesPerTask {
		return fmt.Errorf("a task has at most %d files", MaxFilesPerTask)
	}
	for _, file := range files {
		// ValidPath takes UTF-8 only, which is all that JSON could show.
		validName := fs.ValidPath(file.Name) && file.Name != "."
		folderWithContent := file.Folder && file.CID != ""
		if !validName || file.Size < 0 || folderWithContent {
			return fmt.Errorf("file %.200q cannot be kept: its name must be UTF-8 and stay inside the job's folder", file.Name)
		}
		if err := file.CheckCID(); err != nil {
			return err
		}
	}
	return nil
}
