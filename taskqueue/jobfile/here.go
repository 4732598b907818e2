package jobfile

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/native"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// environmentName is the name of the submitter's environment among a job's files.
const environmentName = ".gaggle-environment"

// resolveFolders returns a draft in which each step's Dir is absolute, and in which a step
// with Here has its folder. The given draft stays as it was written, for `gaggle convert`.
func resolveFolders(s *source.Session, written *source.Draft) (*source.Draft, error) {
	d := *written
	d.Job.Steps = slices.Clone(written.Job.Steps)
	for i := range d.Job.Steps {
		step := &d.Job.Steps[i]
		if step.Dir == "" && !step.Here {
			continue
		}
		step.Dir = native.ExpandHome(s, step.Dir)
		if strings.HasPrefix(step.Dir, "~") {
			return nil, d.At(i, "dir", -1).Errorf("step %s: dir: cannot tell which home folder %q means: write the whole path", step.Name, step.Dir)
		}
		// A variable at the start may hold an absolute path.
		if !filepath.IsAbs(step.Dir) && !startsWithAbsoluteValue(step) {
			step.Dir = s.Local(step.Dir)
		}
		if step.Here {
			if err := prepareHere(s, &d, i); err != nil {
				return nil, err
			}
		}
	}
	return &d, nil
}

// startsWithAbsoluteValue says whether a step's Dir starts with a variable whose first value is an absolute path.
func startsWithAbsoluteValue(step *api.Step) bool {
	name, _ := graph.Reference(step.Dir)
	for _, axis := range step.For {
		column := slices.Index(axis.Vars, name)
		if column >= 0 && len(axis.Rows) > 0 && column < len(axis.Rows[0]) {
			return filepath.IsAbs(axis.Rows[0][column])
		}
	}
	return false
}

// prepareHere checks the folder of a step with Here, and marks the inputs that lie in it already.
func prepareHere(s *source.Session, d *source.Draft, number int) error {
	step := &d.Job.Steps[number]
	if info, err := os.Stat(step.Dir); !strings.Contains(step.Dir, "$") && (err != nil || !info.IsDir()) {
		if err := s.Missing(d.At(number, "dir", -1), "step %s: dir: there is no folder %s", step.Name, step.Dir); err != nil {
			return err
		}
	}
	if step.Container != "" {
		s.Warnf(d.At(number, "container", -1), "step %s runs in your folder, but with its container's environment and not yours: pass variables with env", step.Name)
	}
	if step.Adapt.Backup {
		return d.At(number, "backup", -1).Errorf("step %s: with here, a backup attempt would write the same files as the first: remove one of the two keys", step.Name)
	}
	tree := s.Tree(d.Folders)
	step.Inputs = slices.Clone(step.Inputs)
	for i := range step.Inputs {
		input := &step.Inputs[i]
		keepsName := input.As == "" && !graph.IsURL(input.From)
		input.InPlace = keepsName && tree.Local(input.From) == filepath.Join(step.Dir, input.From)
	}
	return nil
}

// addEnvironment adds the submitter's environment to the job's files, if a step runs with it.
// So the log and the leases hold only its CID, and only the job's owner and pilots can read it.
func (l *Loaded) addEnvironment(s *source.Session) error {
	number := slices.IndexFunc(l.Job.Steps, func(step api.Step) bool { return step.Here && step.Container == "" })
	if number < 0 {
		return nil
	}
	at := l.draft.At(number, "here", -1)
	content := environ.Encode(environ.Portable(s.Environ))
	if len(content) > environ.MaxBytes {
		return at.Errorf("your environment is larger than %d MiB: unset its longest variables", environ.MaxBytes>>20)
	}
	path, err := memoryFile(content)
	if err != nil {
		return at.Errorf("cannot keep your environment for the job: %w", err)
	}
	l.Job.Environment = environmentName
	l.Job.Files = append(l.Job.Files, api.File{Name: environmentName, Size: int64(len(content))})
	l.Paths = append(l.Paths, path)
	return nil
}

// memoryFiles holds the path of each content that memoryFile was given.
var memoryFiles sync.Map

// memoryFile returns the path of a file that is on no disk, and that only this process's
// user can open. The file lasts as long as the process, and equal contents share one.
func memoryFile(content []byte) (string, error) {
	if path, ok := memoryFiles.Load(string(content)); ok {
		return path.(string), nil
	}
	fd, err := unix.MemfdCreate("environment", unix.MFD_CLOEXEC)
	if err != nil {
		return "", err
	}
	path := "/proc/self/fd/" + strconv.Itoa(fd)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		_ = unix.Close(fd)
		return "", err
	}
	memoryFiles.Store(string(content), path)
	return path, nil
}
