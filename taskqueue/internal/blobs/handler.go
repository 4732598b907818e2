package blobs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// routePrefix carries the version on the wire.
	routePrefix = "/peer/files/v1/"
	// ageHeader says how long ago a file was last wanted. Unlike a time, it
	// needs no agreement between clocks.
	ageHeader = "Gaggle-Age"
	// lastLine ends a streamed answer that is complete.
	lastLine = "end"
)

// Handler serves the other replicas, and refuses everybody else. Mount it at
// /peer/, with no limit on a request's size or time.
func (s *Store) Handler() http.Handler {
	mux := http.NewServeMux()
	route := func(method, path string, serve func(http.ResponseWriter, *http.Request) error) {
		mux.HandleFunc(method+" "+routePrefix+path, func(w http.ResponseWriter, r *http.Request) {
			if err := serve(w, r); err != nil {
				http.Error(w, err.Error(), statusOf(err))
			}
		})
	}
	route(http.MethodPut, "file/{owner}/{cid}", s.servePut)
	route(http.MethodGet, "file/{owner}/{cid}", s.serveGet)
	route(http.MethodPost, "hold/{owner}", s.serveHold)
	route(http.MethodGet, "list", s.serveList)
	route(http.MethodPost, "behind", s.serveBehind)
	route(http.MethodPost, "repair", s.serveRepair)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !s.pool.IsPeer(r) {
			http.Error(w, "only the pool's replicas may call this", http.StatusForbidden)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

func statusOf(err error) int {
	for status, kind := range statuses {
		if errors.Is(err, kind) {
			return status
		}
	}
	return http.StatusInternalServerError
}

func (s *Store) servePut(_ http.ResponseWriter, r *http.Request) error {
	k, err := newKey(r.PathValue("owner"), r.PathValue("cid"))
	if err != nil {
		return err
	}
	if r.ContentLength < 0 || r.ContentLength >= smallBytes {
		return s.storeHere(r.Context(), k, r.Body, 0)
	}
	content, _, err := readStart(k, r.Body)
	if err != nil {
		return err
	}
	return s.storeSmall(r.Context(), k, content)
}

func (s *Store) serveGet(w http.ResponseWriter, r *http.Request) error {
	k, err := newKey(r.PathValue("owner"), r.PathValue("cid"))
	if err != nil {
		return err
	}
	file, info, err := s.disk.open(k)
	if errors.Is(err, fs.ErrNotExist) {
		return ErrNotFound
	} else if err != nil {
		return err
	}
	defer file.Close()
	w.Header().Set(ageHeader, max(time.Since(info.ModTime()), 0).String())
	w.Header().Set("Content-Length", strconv.FormatInt(info.Size(), 10))
	if r.Method != http.MethodHead {
		// It is too late for a status, but the receiver checks the bytes too.
		_ = s.copyChecked(r.Context(), w, k, file, info)
	}
	return nil
}

// serveHold answers a list of CIDs with a 1 or a 0 for each.
func (s *Store) serveHold(w http.ResponseWriter, r *http.Request) error {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, holdBatch*64))
	if err != nil {
		return err
	}
	keys, err := newKeys(r.PathValue("owner"), strings.Fields(string(text)))
	if err != nil {
		return err
	}
	wanted := time.Now()
	asked, err := strconv.ParseInt(r.URL.Query().Get("at"), 10, 64)
	if err == nil && asked > wanted.UnixNano() {
		wanted = time.Unix(0, asked)
	}
	held, err := s.disk.hold(keys, wanted)
	if err != nil {
		return err
	}
	answer := make([]byte, len(held))
	for i := range held {
		if held[i] {
			answer[i] = 1
		}
	}
	_, _ = w.Write(answer)
	return nil
}

// serveList names every file, one to a line. A list that fails lacks its last line.
func (s *Store) serveList(w http.ResponseWriter, _ *http.Request) error {
	for found, err := range s.disk.entries() {
		if err != nil {
			s.log.Error("cannot list the stored files", "error", err)
			return nil
		}
		if found.damaged {
			continue
		}
		if _, err := fmt.Fprintln(w, found.key); err != nil {
			return nil
		}
	}
	fmt.Fprintln(w, lastLine)
	return nil
}
