package taskqueue

import (
	"io"
	"net/http"
	"slices"
	"sync"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/admission"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// uploads holds the users' files that this replica is receiving.
type uploads struct {
	mu   sync.Mutex
	open map[*upload]bool
}

// upload is the body of such a file. It reserves room before it yields bytes.
type upload struct {
	server     *server
	owner, cid string
	body       io.Reader
	read       int64
	// reserved is guarded by uploads.mu.
	reserved int64
	// ended is closed when its request is over.
	ended chan struct{}
}

// admitUpload returns the body of a file, which fails rather than pass its owner's quota or share of
// the disk. A pilot's files are always taken, since they have been made already.
func (c *call) admitUpload(owner, cid string) (io.Reader, error) {
	s := c.server
	if c.grant.Role == api.RolePilot || s.files.Has(owner, cid) {
		return c.request.Body, nil
	}
	u := &upload{server: s, owner: owner, cid: cid, body: c.request.Body, ended: make(chan struct{})}
	c.atEnd = append(c.atEnd, func() {
		s.uploads.mu.Lock()
		defer s.uploads.mu.Unlock()
		delete(s.uploads.open, u)
		close(u.ended)
	})
	return u, u.reserve(max(c.request.ContentLength, 0))
}

func (u *upload) Read(data []byte) (int, error) {
	n, err := u.body.Read(data)
	u.read += int64(n)
	if u.read > u.reserved {
		if refusal := u.reserve(u.read); refusal != nil {
			return 0, refusal
		}
	}
	return n, err
}

// reserve sets the size that the file is known to have, unless there is no room for that.
func (u *upload) reserve(bytes int64) error {
	s := u.server
	if err := s.files.CheckRoom(bytes - u.read); err != nil {
		return err
	}
	s.uploads.mu.Lock()
	defer s.uploads.mu.Unlock()
	// Files that have just been stored count twice at first, since it takes a look at the disk to tell them.
	err := u.check(bytes, func(*upload) bool { return true })
	if err != nil {
		err = u.check(bytes, func(other *upload) bool { return !s.files.Has(other.owner, other.cid) })
	}
	if err == nil {
		u.reserved = bytes
		s.uploads.open[u] = true
	}
	return err
}

func (u *upload) check(bytes int64, counts func(*upload) bool) (err error) {
	s := u.server
	room := s.ownRoom()
	room.DiskBytes += u.read
	var account admission.Account
	s.machine.read(func(st *state.State) { account = s.account(st, u.owner, state.Holding{}, state.Holding{}, room) })
	for other := range s.uploads.open {
		if other.owner == u.owner && other.cid != u.cid && counts(other) {
			account.StoredBytes += other.reserved
			account.Room.DiskBytes -= other.reserved
		}
	}
	if err := account.CheckUploadQuota(bytes); err != nil {
		return refuse(http.StatusConflict, "%v", err)
	}
	if err := account.CheckUploadRoom(bytes); err != nil {
		return refuse(http.StatusInsufficientStorage, "%v", err)
	}
	return nil
}

// ofFiles returns the uploads that are under way of some of an owner's files.
func (u *uploads) ofFiles(owner string, cids []string) (found []*upload) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for open := range u.open {
		if open.owner == owner && slices.Contains(cids, open.cid) {
			found = append(found, open)
		}
	}
	return found
}
