package transfer

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// partialPrefix starts the name of a file that is being written.
const partialPrefix = ".gaggle-"

// DefaultDir receives results unless the user or the job names another folder.
const DefaultDir = "results"

// OutputDir returns the folder for a job's results: the one asked for, if any, else the job's own, else DefaultDir.
func OutputDir(ctx context.Context, queue *api.Client, job api.JobStatus, asked string) (string, error) {
	if asked != "" {
		return asked, nil
	}
	if job.OutputDir == "" {
		return DefaultDir, nil
	}
	me, err := queue.Whoami(ctx)
	if err != nil {
		return "", err
	}
	// Another user's job must not choose where an admin writes.
	if me.User != job.Owner {
		return DefaultDir, nil
	}
	return job.OutputDir, nil
}

// Report says what Download did and found. Its lists are sorted by name.
type Report struct {
	// Outputs, Logs and Bytes count what is now in the folder as it should be.
	Outputs, Logs int
	Bytes         int64
	Failed        []Failure
	// ReplacedResults were another job's results. ReplacedOthers were not from a download, or had been changed since.
	ReplacedResults, ReplacedOthers []string
	// These are still in the folder: earlier results of this job, results of others, and files of unknown origin.
	Outdated, OfOtherJobs, Unknown []string
	// ManifestErr says why a later download will not know what this one wrote.
	ManifestErr error
}

// Failure is a file that could not be delivered.
type Failure struct {
	Name string
	Err  error
}

// download is one Download under way.
type download struct {
	*Listing
	queue  *api.Client
	root   *os.Root
	meter  Meter
	before manifest

	mu      sync.Mutex
	written manifest
	report  Report
}

// Download writes the listed files under dir by their names. It writes nothing outside dir,
// whatever the names and whatever links are there, and leaves no file half written. A file that
// cannot be delivered does not stop the others. An error does, and the report then covers what came before it.
func Download(ctx context.Context, queue *api.Client, listing *Listing, dir string, meter Meter) (Report, error) {
	var names []string
	var total int64
	for name, file := range listing.files {
		if listing.wants(file) {
			names = append(names, name)
			total += file.Size
		}
	}
	slices.Sort(names)
	if len(names) > 0 {
		if err := os.MkdirAll(dir, 0o777); err != nil {
			return Report{}, err
		}
	}
	root, err := os.OpenRoot(dir)
	if err != nil && len(names) == 0 {
		return Report{}, nil
	} else if err != nil {
		return Report{}, err
	}
	defer root.Close()

	d := &download{Listing: listing, queue: queue, root: root, meter: meter, before: loadManifest(dir), written: manifest{}}
	meter.Begin("downloading", total)
	err = forEach(ctx, names, d.deliver)
	meter.End()
	gone := d.findLeftovers()
	if len(gone)+len(d.written) > 0 {
		d.report.ManifestErr = updateManifest(dir, func(m manifest) {
			for _, name := range gone {
				delete(m, name)
			}
			maps.Copy(m, d.written)
		})
	}
	slices.Sort(d.report.ReplacedResults)
	slices.Sort(d.report.ReplacedOthers)
	slices.SortFunc(d.report.Failed, func(a, b Failure) int { return strings.Compare(a.Name, b.Name) })
	return d.report, err
}

// jobStamp identifies the job in a manifest. See origin.Job.
func (d *download) jobStamp() int64 { return d.job.Submitted.UnixNano() }

// deliver returns an error only if no other file could be delivered either.
func (d *download) deliver(ctx context.Context, name string) error {
	file := d.files[name]
	err := d.place(ctx, file)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	// A queue that is up may give the same error for one file, if the replicas that hold it are down.
	if errors.Is(err, api.ErrUnreachable) {
		if _, err := d.queue.Job(ctx, d.job.ID); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case err != nil:
		d.report.Failed = append(d.report.Failed, Failure{name, err})
	case file.isLog:
		d.report.Logs++
	default:
		d.report.Outputs++
	}
	return nil
}

func (d *download) place(ctx context.Context, file result) error {
	if file.Folder {
		return d.root.MkdirAll(file.Name, 0o777)
	}
	if err := d.root.MkdirAll(path.Dir(file.Name), 0o777); err != nil {
		return err
	}
	old, err := d.root.Lstat(file.Name)
	exists := err == nil
	if exists && old.IsDir() {
		return errors.New("a folder has that name")
	}
	sameBytes := exists && d.hasBytes(ctx, file, old)
	if !sameBytes || isExecutable(old) != file.Executable {
		if err := d.fetch(ctx, file.File); err != nil {
			return err
		}
	}
	info, err := d.root.Lstat(file.Name)
	d.mu.Lock()
	defer d.mu.Unlock()
	if exists && !sameBytes {
		d.noteReplaced(file.Name, old)
	}
	if err == nil {
		d.report.Bytes += info.Size() // the listing lacks the sizes of logs
		d.written[file.Name] = origin{Job: d.jobStamp(), CID: file.CID, Size: info.Size(), Modified: info.ModTime().UnixNano()}
	}
	return err
}

func isExecutable(info fs.FileInfo) bool { return info.Mode()&0o100 != 0 }

// noteReplaced reports a replaced file, unless it was an earlier result of the same job. The caller holds mu.
func (d *download) noteReplaced(name string, old fs.FileInfo) {
	from, known := d.before[name]
	switch {
	case !known || !from.describes(old):
		d.report.ReplacedOthers = append(d.report.ReplacedOthers, name)
	case from.Job != d.jobStamp():
		d.report.ReplacedResults = append(d.report.ReplacedResults, name)
	}
}

func (d *download) fetch(ctx context.Context, file api.File) error {
	mode := os.FileMode(0o666)
	if file.Executable {
		mode = 0o777
	}
	partial := path.Join(path.Dir(file.Name), partialPrefix+rand.Text())
	out, err := d.root.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	err = d.queue.Download(ctx, d.job.Owner, file, io.MultiWriter(out, metered{ctx: ctx, meter: d.meter}))
	err = errors.Join(err, out.Close())
	if err == nil {
		err = d.root.Rename(partial, file.Name)
	}
	if err != nil {
		_ = d.root.Remove(partial) // the first error says more
	}
	return err
}

// hasBytes says whether what is under a file's name has its content already.
func (d *download) hasBytes(ctx context.Context, file result, info fs.FileInfo) bool {
	sizeFits := file.isLog || info.Size() == file.Size // the queue does not give a log's size
	if !info.Mode().IsRegular() || !sizeFits {
		return false
	}
	content, err := d.root.Open(file.Name)
	if err != nil {
		return false
	}
	defer content.Close()
	cid, _, err := identify(ctx, content, d.meter)
	return err == nil && cid == file.CID
}
