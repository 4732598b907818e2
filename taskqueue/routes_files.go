package taskqueue

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/gaggle-sched/gaggle/cache/storage"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func (s *server) putFile(c *call) error {
	owner, err := c.fileOwner()
	if err != nil {
		return err
	}
	cid := c.request.PathValue("cid")
	content, err := c.admitUpload(owner, cid)
	if err != nil {
		return err
	}
	if err := s.files.Put(c.ctx, owner, cid, content); err != nil {
		return err
	}
	c.writer.WriteHeader(http.StatusNoContent)
	return nil
}

func (s *server) getFile(c *call) error {
	owner, err := c.fileOwner()
	if err != nil {
		return err
	}
	if store := c.request.URL.Query().Get("store"); store != "" {
		return s.relayFile(c, store, owner)
	}
	if err := c.mayReadFile(owner, c.request.PathValue("cid")); err != nil {
		return err
	}
	file, err := s.files.Open(c.ctx, owner, c.request.PathValue("cid"))
	if err != nil {
		return err
	}
	defer file.Close()
	c.writer.Header().Set("Content-Type", "application/octet-stream")
	c.writer.Header().Set("X-Content-Type-Options", "nosniff")
	http.ServeContent(c.writer, c.request, "", time.Time{}, file)
	return nil
}

// storage returns the pool's storage besides the built-in store.
func (s *server) storage() *storage.Set {
	s.storageMu.Lock()
	defer s.storageMu.Unlock()
	s.machine.read(func(st *state.State) {
		if list, version := st.StorageList(); s.storageSet == nil || version != s.storageVersion {
			s.storageSet = storage.New(list)
			s.storageVersion = version
		}
	})
	return s.storageSet
}

// relayFile passes on a file from other storage, so that users need no credentials for it.
func (s *server) relayFile(c *call, store, owner string) error {
	if c.grant.Role == api.RolePilot {
		return refuse(http.StatusForbidden, "a pilot reads storage %.80q itself, if its site may", store)
	}
	var offset int64
	if wanted := c.request.Header.Get("Range"); wanted != "" {
		if _, err := fmt.Sscanf(wanted, "bytes=%d-", &offset); err != nil || offset < 0 || wanted != fmt.Sprintf("bytes=%d-", offset) {
			return refuse(http.StatusBadRequest, "a Range on this storage must have the form bytes=N-")
		}
	}
	content, err := s.storage().Open(c.ctx, store, owner, c.request.PathValue("cid"), offset)
	if errors.Is(err, storage.ErrNotFound) {
		return refuse(http.StatusNotFound, "%v", err)
	} else if err != nil {
		return refuse(http.StatusBadGateway, "the queue cannot read storage %.80q: %v", store, err)
	}
	defer content.Close()
	c.writer.Header().Set("Content-Type", "application/octet-stream")
	if offset > 0 {
		c.writer.WriteHeader(http.StatusPartialContent)
	}
	if _, err := io.Copy(c.writer, content); err != nil {
		panic(http.ErrAbortHandler) // the status has been sent, so only a broken stream can tell the client
	}
	return nil
}

func (s *server) missingFiles(c *call) error {
	owner, err := c.fileOwner()
	if err != nil {
		return err
	}
	cids, err := parse[[]string](c, maxSmallBody)
	if err != nil {
		return err
	}
	if !c.mayLookForFiles(owner) {
		return reply(c, append([]string{}, cids...))
	}
	missing, err := s.files.Missing(c.ctx, owner, cids)
	if err != nil {
		return err
	}
	return reply(c, append([]string{}, missing...))
}
