package taskqueue

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file makes sure that a backup holds every stored file that its state refers to.

const (
	// maxBackupViews bounds how often a backup starts again because of a purge.
	maxBackupViews = 8
	// maxNamedFiles bounds the files that a message names.
	maxNamedFiles = 20
)

const backupCure = "Start any replica that is down. If no good copy is left, upload the files again or purge those jobs. " +
	"`gaggle queue backup --partial NEWFILE` saves the rest"

// backupView is a view of the state, and of the files that a backup of it must hold.
type backupView struct {
	*cluster.Backup
	files    state.Files
	required *fileSet
}

func (s *server) backup(c *call) error {
	partial, err := strconv.ParseBool(cmp.Or(c.request.URL.Query().Get("partial"), "false"))
	if err != nil {
		return refuse(http.StatusBadRequest, "partial must be true or false")
	}
	defer s.files.PauseSweeps()()
	// This brings the files that running tasks have stored. Those of the state are fetched below in any case.
	if err := s.files.CatchUp(c.ctx, s.replica.Self()); err != nil && c.ctx.Err() == nil {
		s.log.Warn("a backup may lack files that no job refers to yet", "cause", err)
	}
	backup, err := s.prepareBackup(c.ctx, partial)
	if err != nil {
		return err
	}
	c.writer.Header().Set("Content-Type", "application/octet-stream")
	err = backup.Write(c.ctx, c.writer, func(ctx context.Context, add func(string, int64, io.Reader) error) (err error) {
		defer pages.Catch(&err)
		return s.files.Export(ctx, backup.required.members(storedNames(backup.files)), backup.required.has, add)
	})
	if err != nil {
		s.log.Error("a backup failed", "cause", err)
		_ = http.NewResponseController(c.writer).Flush() // the archive ends with the cause
		panic(http.ErrAbortHandler)                      // the status has been sent, so only a broken stream can tell the client
	}
	return nil
}

// prepareBackup returns a view of the state, and the names of its files, of which
// this replica now has good copies. It comes before the first byte of the answer,
// so that a client of any release shows the refusal.
func (s *server) prepareBackup(ctx context.Context, partial bool) (*backupView, error) {
	sound := newFileSet(storedNames())
	for range maxBackupViews {
		var files state.Files
		takeFiles := func(st *state.State) { files = st.Files(0) }
		backup, err := s.replica.BeginBackup(ctx, func() { s.machine.read(takeFiles) })
		if err != nil {
			return nil, err
		}
		view := &backupView{Backup: backup, files: files, required: newFileSet(storedNames(files))}
		unreadable, err := s.checkFiles(ctx, view.required.members(storedNames(files)), sound)
		if err != nil || len(unreadable) == 0 {
			return view, err
		}
		view.required.remove(maps.Keys(unreadable))
		sound = view.required
		// Other replicas go on sweeping, so a purge since the view may have taken a file that this one lacked.
		s.machine.read(takeFiles)
		lost := map[string]string{}
		for name := range storedNames(files) {
			if cause, ok := unreadable[name]; ok {
				lost[name] = cause
			}
		}
		if len(lost) > 0 && !partial {
			text := describeFiles(lost, func(look func(*state.State)) { s.machine.read(look) })
			s.log.Error("a backup is refused", "unreadable_files", len(lost))
			return nil, refuse(http.StatusConflict, "the backup would lack %s\n%s", text, backupCure)
		}
		if len(lost) == len(unreadable) {
			return view, nil
		}
	}
	return nil, refuse(http.StatusConflict, "jobs were purged each time the backup began: try again")
}

// checkFiles reads the files that are not yet known to be sound, from another
// replica if need be. It returns why each of the bad ones is not.
func (s *server) checkFiles(ctx context.Context, names iter.Seq[string], sound *fileSet) (map[string]string, error) {
	unreadable := map[string]string{}
	for name := range names {
		if sound.has(name) {
			continue
		}
		owner, cid, _ := strings.Cut(name, "/")
		file, err := s.files.Open(ctx, owner, cid)
		if err == nil {
			file.Close()
			continue
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		unreadable[name] = err.Error()
	}
	return unreadable, nil
}

// describeFiles names files by the jobs that refer to them. It takes a cause for each name in a backup.
func describeFiles(causes map[string]string, read func(look func(*state.State))) string {
	var jobs []api.JobStatus
	read(func(st *state.State) { jobs = st.Jobs("") })
	text := fmt.Sprintf("stored files that jobs refer to (%d):", len(causes))
	lines := 0
	for _, job := range jobs {
		var files state.Files
		read(func(st *state.State) { files = st.FilesOf(job.ID) })
		named := map[string]bool{}
		files.Each(func(owner string, file api.File) {
			name := storedName(owner, file)
			cause, bad := causes[name]
			if !bad || named[name] {
				return
			}
			named[name] = true
			lines++
			if lines <= maxNamedFiles {
				text += fmt.Sprintf("\n  job %d of %s, %.200s: %s", job.ID, owner, cmp.Or(file.Name, "a task's log"), cause)
			}
		})
		if lines > maxNamedFiles {
			return text + "\n  and more"
		}
	}
	return text
}

// MissingFromBackup does what VerifyBackup does. It also describes, for a person,
// the stored files that the backup's jobs refer to and that it lacks, or returns
// "" if there are none. It cannot look into a state that a later release wrote,
// and finds none there: such a release refuses a backup itself.
func MissingFromBackup(backup io.Reader) (missing string, err error) {
	err = cluster.WithScratchStore("", func(store pages.Store) error {
		saved, present, err := scanBackup(backup, store)
		if saved == nil || err != nil {
			return err
		}
		causes := map[string]string{}
		for name := range storedNames(saved.Files(0)) {
			if !present.has(name) {
				causes[name] = "there was no good copy of " + name
			}
		}
		if len(causes) > 0 {
			missing = describeFiles(causes, func(look func(*state.State)) { look(saved) })
		}
		return nil
	})
	return missing, err
}

// scanBackup returns a backup's state, or nil if that cannot be loaded, and the names of its files.
func scanBackup(backup io.Reader, store pages.Store) (saved *state.State, present *fileSet, err error) {
	snapshot, sink := io.Pipe()
	var loading sync.WaitGroup
	loading.Go(func() {
		saved, _ = state.Load(snapshot, nil, store)
		_, _ = io.Copy(io.Discard, snapshot) // the scan goes on in any case
	})
	present = newFileSet(storedNames())
	err = cluster.ScanBackup(backup, sink, present.add)
	sink.Close()
	loading.Wait()
	present.sort()
	return saved, present, err
}
