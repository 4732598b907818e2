package runner

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxUnreturnedBytes bounds the name and the reason of an api.Unreturned.
const maxUnreturnedBytes = 256

// The reasons for which an entry cannot be returned. Each follows the entry's name in a sentence.
const (
	linkOutside  = "is a link that leads out of the sandbox: copy the file instead"
	linkDangling = "is a link to something that does not exist"
	linkLoop     = "is a link that leads into a loop of links"
	linkToParent = "is a link to a folder that holds it"
	specialFile  = "is a pipe, socket or device, not a file or folder"
	streamName   = "has the name of the step's stdout or stderr file, which is returned in its place"
)

// coverage says how much of a path is an input, an output, a checkpoint or already named as unreturned.
type coverage int

const (
	none coverage = iota
	partial
	whole
)

// Unreturned names up to api.MaxUnreturned new entries of the sandbox that Outputs did not
// return, those with a reason first. It is empty unless the task and Outputs succeeded.
func (s *Sandbox) Unreturned() []api.Unreturned {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unreturned
}

// passOver takes the result of resolving a name, and says whether it has nothing to return.
// If something is there all the same, it notes why. Other errors are left to the caller.
func (c *collector) passOver(name string, e entry, err error) bool {
	reason := c.obstacle(name, e, err)
	if reason != "" {
		c.skip(name, reason)
		return true
	}
	return errors.Is(err, fs.ErrNotExist)
}

// obstacle says why a link or special file cannot be returned. It is empty for anything else.
func (c *collector) obstacle(name string, e entry, err error) string {
	full := filepath.Join(c.base, name)
	refusal, refused := errors.AsType[*OutputError](err)
	switch {
	case refused && (refusal.Problem == linkOutside || isLink(full)):
		return refusal.Problem
	case errors.Is(err, fs.ErrNotExist) && isLink(full):
		if _, err := os.Stat(full); errors.Is(err, syscall.ELOOP) {
			return linkLoop
		}
		return linkDangling
	case err != nil || e.info.Mode().IsRegular():
		return ""
	case !e.info.IsDir():
		return specialFile
	case e.real == full:
		return ""
	}
	if parent, err := c.resolve(path.Dir(name)); err == nil && hidden.Within(parent.real, e.real) {
		return linkToParent
	}
	return ""
}

func isLink(name string) bool {
	info, err := os.Lstat(name)
	return err == nil && info.Mode()&fs.ModeSymlink != 0
}

// skip notes an entry that was asked for and cannot be returned.
func (c *collector) skip(name, reason string) {
	c.account(filepath.Join(c.base, name), whole)
	c.note(name, reason)
}

func (c *collector) note(name, reason string) {
	left := api.Unreturned{Name: shorten(name), Reason: shorten(reason)}
	if len(c.unreturned) < api.MaxUnreturned && !slices.Contains(c.unreturned, left) {
		c.unreturned = append(c.unreturned, left)
	}
}

// shorten makes a text valid UTF-8, and cuts the middle out of a long one.
func shorten(text string) string {
	text = strings.ToValidUTF8(text, "?")
	if len(text) <= maxUnreturnedBytes {
		return text
	}
	const mark = "..."
	const kept = (maxUnreturnedBytes - len(mark)) / 2
	return strings.ToValidUTF8(text[:kept]+mark+text[len(text)-kept:], "")
}

// account records that a path is not left over, and so that the folders above it need a closer look.
func (c *collector) account(name string, how coverage) {
	for how > c.accounted[name] && len(name) >= len(c.folder.work.path) {
		c.accounted[name] = how
		name = path.Dir(name)
		how = partial
	}
}

// findLeftovers notes what the sandbox holds besides inputs, outputs and checkpoint files.
// It names a folder that has none of those in it as one entry, and does not read it.
func (c *collector) findLeftovers(task *api.Task, placed map[string]bool) {
	if c.folder.work.untouched() {
		return
	}
	c.base = c.folder.work.path
	c.shared = false
	for _, input := range task.Inputs {
		how := whole
		if input.Folder {
			how = partial
		}
		c.account(filepath.Join(c.base, input.Name), how)
	}
	for name := range placed {
		if full := filepath.Join(c.base, name); c.accounted[full] == none {
			c.account(full, whole)
		}
	}
	for _, pattern := range task.Adapt.Checkpoint {
		matches, _ := doublestar.Glob(os.DirFS(c.base), path.Clean(pattern), doublestar.WithNoFollow()) // a bad pattern matches nothing
		for _, name := range append(matches, pattern) {
			c.account(filepath.Join(c.base, name), whole)
		}
	}
	for _, name := range []string{task.Stdout, task.Stderr} {
		c.noteShadowed(task, name)
	}
	c.walkLeftovers(".")
}

// noteShadowed notes a file that the task made and whose place among the outputs a stream has taken.
func (c *collector) noteShadowed(task *api.Task, stream string) {
	if stream == "" {
		return
	}
	name := path.Clean(stream)
	if path.Dir(name) == task.Collect {
		name = path.Base(name)
	}
	full := filepath.Join(c.base, name)
	if _, err := os.Lstat(full); err == nil && c.accounted[full] == none {
		c.skip(name, streamName)
	}
}

func (c *collector) walkLeftovers(folder string) {
	full := filepath.Join(c.base, folder)
	info, err := os.Lstat(full)
	if err != nil || c.accounted[full] == whole {
		return
	}
	names, _ := c.list(entry{folder, full, info}) // the outputs are good even if this cannot be read
	for _, name := range names {
		if len(c.unreturned) == api.MaxUnreturned {
			return
		}
		name = path.Join(folder, name)
		switch c.accounted[filepath.Join(c.base, name)] {
		case partial:
			c.walkLeftovers(name)
		case none:
			if info, err := os.Lstat(filepath.Join(c.base, name)); err == nil && info.IsDir() {
				name += "/"
			}
			c.note(name, "")
		}
	}
}
