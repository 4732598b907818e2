package graph

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	maxStepName = 200
	maxJobName  = 1024
	// maxShell is the longest single argument that Linux passes to a program.
	maxShell = 128<<10 - 1
	// maxAttributeBytes bounds those of one step.
	maxAttributeBytes = 1 << 20
	// maxCount keeps sums of cores, GPUs and attempts far from overflow.
	maxCount = 1_000_000
)

func (c *compiler) checkJob(job *api.Job) *Error {
	switch {
	case job == nil || len(job.Steps) == 0:
		return jobError("steps", -1, "the job has no steps")
	case len(job.Steps) > api.MaxStepsPerJob:
		return jobError("steps", -1, "the job has more than %d steps: use fewer steps, with variables", api.MaxStepsPerJob)
	case len(job.Name) > maxJobName || strings.ContainsFunc(job.Name, unicode.IsControl) || !utf8.ValidString(job.Name):
		return jobError("name", -1, "the job's name must be one line of text, of at most %d bytes", maxJobName)
	}
	if err := c.text(job.OutputDir); err != nil {
		return jobError("output_dir", -1, "output_dir: %v", err)
	}
	return nil
}

func (c *compiler) checkStepName(s *step) *Error {
	if !IsStepName(s.Name) {
		return &Error{Step: s.number, Item: -1, Message: fmt.Sprintf(
			"%.80q cannot name a step: use up to %d letters, digits and _ - . +", s.Name, maxStepName)}
	}
	if _, twice := c.byName[s.Name]; twice {
		return s.errorf("", -1, "another step has the same name")
	}
	return nil
}

// IsStepName says whether text can name a step, and so a folder and part of a task's id.
func IsStepName(text string) bool {
	if !isPathElement(text) || len(text) > maxStepName {
		return false
	}
	return !strings.ContainsFunc(text, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("_-.+", r)
	})
}

func checkText(text string) error {
	if strings.IndexByte(text, 0) >= 0 {
		return fmt.Errorf("%.80q holds a NUL byte", text)
	}
	if !utf8.ValidString(text) {
		return fmt.Errorf("%.80q is not UTF-8", text)
	}
	return nil
}

// text checks pieces of text and counts them towards the job's size.
func (c *compiler) text(pieces ...string) error {
	for _, text := range pieces {
		c.textBytes += len(text)
		if c.textBytes > api.MaxJobBytes {
			return fmt.Errorf("the job is larger than %d MiB: split it", api.MaxJobBytes>>20)
		}
		if err := checkText(text); err != nil {
			return err
		}
	}
	return nil
}

func (c *compiler) checkFiles(files []api.File) *Error {
	folder := make(map[string]bool, len(files))
	for i, f := range files {
		if err := c.checkFile(f); err != nil {
			return jobError("files", i, "uploaded file: %v", err)
		}
		if _, twice := folder[f.Name]; twice {
			return jobError("files", i, "%q is uploaded twice", f.Name)
		}
		folder[f.Name] = f.Folder
	}
	for i, f := range files {
		for above := parent(f.Name); above != ""; above = parent(above) {
			c.work.spend(5 + len(above)/16)
			if c.work.spent() {
				return jobError("files", i, "%v", errTooMuchWork)
			}
			if isFolder, ok := folder[above]; ok && !isFolder {
				return jobError("files", i, "%q is uploaded as a file, and as the folder of %q", above, f.Name)
			}
		}
	}
	return nil
}

func (c *compiler) checkFile(f api.File) error {
	if err := c.text(f.Name, f.CID); err != nil {
		return err
	}
	clean, err := cleanName(f.Name)
	switch {
	case err != nil:
		return err
	case clean != f.Name || clean == ".":
		return fmt.Errorf("%q must be written without empty, . or .. elements", f.Name)
	case f.Size < 0:
		return fmt.Errorf("%q has a negative size", f.Name)
	case f.Folder && (f.CID != "" || f.Size != 0):
		return fmt.Errorf("%q is a folder and cannot have content", f.Name)
	case f.Folder || !c.mode.needsFiles():
		return nil
	case len(f.CID) > 100: // decoding some bases takes quadratic time
		return fmt.Errorf("%q: its CID is too long", f.Name)
	}
	if err := f.CheckCID(); err != nil {
		return fmt.Errorf("%q: %w", f.Name, err)
	}
	return nil
}

func (c *compiler) checkStep(s *step) *Error {
	for _, check := range []func(*step) *Error{c.checkTexts, checkNumbers, c.checkExpressions} {
		if err := check(s); err != nil {
			return err
		}
	}
	switch {
	case s.Shell != "" && len(s.Args) > 0:
		return s.errorf("run", -1, "give a shell script or a list of arguments, not both")
	case strings.TrimSpace(s.Shell) == "" && (len(s.Args) == 0 || s.Args[0] == ""):
		return s.errorf("run", -1, "there is no command to run")
	case len(s.Shell) > maxShell:
		return s.errorf("run", -1, "the script is longer than 128 KiB: put it in a file and list that under inputs")
	case len(s.Setup) > maxShell:
		return s.errorf("setup", -1, "it is longer than 128 KiB: put it in a file, and read that with source")
	case s.Here && s.Dir == "":
		return s.errorf("here", -1, "the step needs a dir to run in")
	case !s.Here && slices.ContainsFunc(s.Inputs, func(in api.Input) bool { return in.InPlace }):
		return s.errorf("inputs", -1, "only a step with here has inputs in place")
	case len(s.Inputs) > api.MaxFilesPerTask:
		return s.errorf("inputs", -1, "a task takes at most %d", api.MaxFilesPerTask)
	case len(s.Outputs) > api.MaxFilesPerTask:
		return s.errorf("outputs", -1, "a task has at most %d", api.MaxFilesPerTask)
	case slices.Contains(s.Sites, ""):
		return s.errorf("sites", slices.Index(s.Sites, ""), "a site's name is empty")
	}
	return nil
}

func (c *compiler) checkTexts(s *step) *Error {
	var first *Error
	check := func(key string, item int, pieces ...string) {
		if first != nil {
			return
		}
		if err := c.text(pieces...); err != nil {
			first = s.errorf(key, item, "%v", err)
		}
	}
	check("run", -1, s.Shell)
	check("run", -1, s.Args...)
	for item, axis := range s.For {
		check("for", item, axis.Vars...)
		for _, row := range axis.Rows {
			check("for", item, row...)
		}
	}
	for item, name := range slices.Sorted(maps.Keys(s.Env)) {
		if !IsIdentifier(name) {
			return s.errorf("env", item, "%.80q cannot name a variable: use letters, digits and _, and start with a letter", name)
		}
		check("env", item, name, s.Env[name])
	}
	for item, in := range s.Inputs {
		check("inputs", item, in.From, in.As)
		check("inputs", item, in.Steps...)
	}
	for item, out := range s.Outputs {
		check("outputs", item, out.Name, out.As)
	}
	check("collect", -1, s.Collect)
	check("stdin", -1, s.Stdin)
	check("stdout", -1, s.Stdout)
	check("stderr", -1, s.Stderr)
	check("setup", -1, s.Setup)
	check("dir", -1, s.Dir)
	check("container", -1, s.Container)
	check("after", -1, s.After...)
	check("sites", -1, s.Sites...)
	check("group", -1, s.Group)
	return first
}

func checkNumbers(s *step) *Error {
	const maxBytes, maxTime = 1 << 56, 1 << 62
	const maxNodes = 10_000
	for _, n := range []struct {
		key          string
		value, limit int64
	}{
		{"cpus", int64(s.Needs.Cpus), maxCount},
		{"gpus", int64(s.Needs.GPUs), maxCount},
		{"nodes", int64(s.Needs.Nodes), maxNodes},
		{"memory", s.Needs.MemoryBytes, maxBytes},
		{"disk", s.Needs.DiskBytes, maxBytes},
		{"time", int64(s.Needs.Time), maxTime},
		{"retries", int64(s.Retries), maxCount},
		{"max_running", int64(s.MaxRunning), 1<<31 - 1},
	} {
		if n.value < 0 {
			return s.errorf(n.key, -1, "cannot be negative")
		}
		if n.value > n.limit {
			return s.errorf(n.key, -1, "is too large")
		}
	}
	if err := s.Needs.CheckGPUShare(); err != nil {
		return s.errorf("gpus", -1, "%v", err)
	}
	if err := s.Needs.Uses.Check(); err != nil {
		return s.errorf("uses", -1, "%v", err)
	}
	if s.RequireGPUs != "" && s.Needs.GPUs == 0 {
		return s.errorf("require_gpus", -1, "the step asks for no GPU: add gpus: 1")
	}
	if int(int32(s.Priority)) != s.Priority {
		return s.errorf("priority", -1, "must lie within about two billion of zero")
	}
	if year := s.NotBefore.UTC().Year(); !s.NotBefore.IsZero() && (year < 1970 || year > 2200) {
		return s.errorf("not_before", -1, "must lie between the years 1970 and 2200")
	}
	return nil
}

func (c *compiler) checkExpressions(s *step) *Error {
	for _, e := range [][2]string{{"requirements", s.Requirements}, {"rank", s.Rank}, {"require_gpus", s.RequireGPUs}} {
		if e[1] == "" {
			continue
		}
		if err := c.checkExpression(e[1]); err != nil {
			return s.errorf(e[0], -1, "%v", err)
		}
	}
	seen := map[string]bool{}
	size := 0
	for item, name := range slices.Sorted(maps.Keys(s.Attributes)) {
		size += len(name) + len(s.Attributes[name])
		if size > maxAttributeBytes {
			return s.errorf("attributes", item, "they take more than %d MiB, and every pilot must hold them: pass long text in a file", maxAttributeBytes>>20)
		}
		err := errors.Join(c.text(name), c.checkExpression(s.Attributes[name]))
		if !IsIdentifier(name) {
			err = errors.New("a name takes letters, digits and _, and starts with a letter")
		} else if seen[strings.ToLower(name)] {
			err = errors.New("it is given twice, as letter case does not count")
		}
		if err != nil {
			return s.errorf("attributes", item, "%.80q: %v", name, err)
		}
		seen[strings.ToLower(name)] = true
	}
	return nil
}

func (c *compiler) checkExpression(text string) error {
	if err := c.text(text); err != nil || c.expressions[text] {
		return err
	}
	c.work.spend(50 * len(text))
	if c.work.spent() {
		return errors.New("the job's expressions are too long, taken together")
	}
	expr, err := classad.Parse(text)
	if err == nil {
		err = expr.Check()
	}
	c.expressions[text] = err == nil
	return err
}
