package storage

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/cache/storage/storagetest"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var servers = map[string]func(testing.TB) storagetest.Server{
	"folder": storagetest.Folder, "webdav": storagetest.WebDAV, "s3": storagetest.S3, "xrootd": storagetest.XRootD,
	"commands": coreutils,
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSet(t testing.TB, list ...api.Storage) *Set {
	t.Helper()
	must(t, api.StorageList(list).Check())
	s := New(list)
	s.writeBackOff.First = time.Millisecond
	return s
}

func content(seed byte, size int) (data []byte, cid string) {
	data = make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data, api.CID(sha256.Sum256(data))
}

func write(t testing.TB, path string, data []byte) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o777))
	must(t, os.WriteFile(path, data, 0o666))
}

func all(r io.ReadCloser, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

func reads(t *testing.T, want []byte) func(io.ReadCloser, error) {
	return func(r io.ReadCloser, err error) {
		t.Helper()
		if got, err := all(r, err); err != nil || !bytes.Equal(got, want) {
			t.Errorf("read %d bytes (%.20q), %v; want %d (%.20q)", len(got), got, err, len(want), want)
		}
	}
}

func fails(t *testing.T, want error) func(io.ReadCloser, error) {
	return func(r io.ReadCloser, err error) {
		t.Helper()
		if got, err := all(r, err); !errors.Is(err, want) {
			t.Errorf("read %d bytes, %v; want %v", len(got), err, want)
		}
	}
}

// breakOff reads n bytes of a URL from offset and closes it.
func breakOff(t *testing.T, s *Set, url string, offset, n int64) {
	t.Helper()
	r, err := s.OpenURL(t.Context(), url, offset)
	must(t, err)
	defer r.Close()
	_, err = io.CopyN(io.Discard, r, n)
	must(t, err)
}

type readerFunc func([]byte, int64) (int, error)

func (f readerFunc) ReadAt(p []byte, offset int64) (int, error) { return f(p, offset) }

func TestConformance(t *testing.T) {
	for name, start := range servers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t)
			s := newSet(t, server.Entry)
			t.Run("inputs", func(t *testing.T) { testInputs(t, s, server) })
			t.Run("outputs", func(t *testing.T) { testOutputs(t, s, server) })
			t.Run("broken writes", func(t *testing.T) { testBrokenWrites(t, s, server) })
		})
	}
}

func testInputs(t *testing.T, s *Set, server storagetest.Server) {
	ctx, base := t.Context(), server.Entry.URL+"/"
	data, _ := content(1, 300_000)
	for name, data := range map[string][]byte{
		"in/plain": data, "it's a \"café\" (1).txt": data[:999], "-f": data[:1], "empty": nil, "list.meta4": data[:50],
	} {
		write(t, filepath.Join(server.Dir, name), data)
		reads(t, data)(s.OpenURL(ctx, base+(&url.URL{Path: name}).EscapedPath(), 0))
	}
	fails(t, ErrNotFound)(s.OpenURL(ctx, base+"missing", 0))
	fails(t, fs.ErrNotExist)(s.OpenURL(ctx, base+"in/missing/too", 0))
	for _, path := range []string{"in/../in/plain", "%2e%2e/x", api.OutputsFolder + "/ann/x"} {
		fails(t, ErrDenied)(s.OpenURL(ctx, base+path, 0))
	}

	plain := base + "in/plain"
	breakOff(t, s, plain, 0, 1000)
	breakOff(t, s, plain, 1000, 5000)
	reads(t, data[6000:])(s.OpenURL(ctx, plain, 6000))
	changed, _ := content(2, len(data))
	write(t, filepath.Join(server.Dir, "in/plain"), changed)
	fails(t, ErrChanged)(s.OpenURL(ctx, plain, 6000))
	reads(t, changed)(s.OpenURL(ctx, plain, 0))
	write(t, filepath.Join(server.Dir, "in/plain"), data[:10])
	fails(t, ErrChanged)(s.OpenURL(ctx, plain, 6000))
}

func testOutputs(t *testing.T, s *Set, server storagetest.Server) {
	const owner = "ann@example.org"
	ctx, store := t.Context(), server.Entry.Name
	for _, size := range []int{0, 100, 17 << 20} { // S3 takes the last in two parts
		data, cid := content(3, size)
		fails(t, ErrNotFound)(s.Open(ctx, store, owner, cid, 0))
		var writers sync.WaitGroup
		for range 2 {
			writers.Go(func() {
				if err := s.Put(ctx, store, owner, cid, bytes.NewReader(data), int64(size)); err != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		reads(t, data)(os.Open(filepath.Join(server.Dir, api.OutputsFolder, owner, cid)))
		for _, offset := range []int{0, size / 2, size} {
			reads(t, data[offset:])(s.Open(ctx, store, owner, cid, int64(offset)))
		}
		if size == 100 {
			fails(t, errShort)(s.Open(ctx, store, owner, cid, 101))
			fails(t, ErrNotFound)(s.Open(ctx, store, "bob", cid, 0))
			must(t, s.Put(ctx, store, owner, cid, readerFunc(func([]byte, int64) (int, error) {
				return 0, errors.New("what is there already was sent again")
			}), 100))
		}
		must(t, s.Delete(ctx, store, owner, cid))
		must(t, s.Delete(ctx, store, owner, cid))
	}
	if left, _ := os.ReadDir(filepath.Join(server.Dir, api.OutputsFolder, owner)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func testBrokenWrites(t *testing.T, s *Set, server storagetest.Server) {
	ctx, store := t.Context(), server.Entry.Name
	data, cid := content(4, 1<<20)
	size := int64(len(data))
	if err := s.Put(ctx, store, "bob", cid, bytes.NewReader(data[:size/2]), size); err == nil {
		t.Error("half of a file was accepted")
	}
	fails(t, ErrNotFound)(s.Open(ctx, store, "bob", cid, 0))

	var once sync.Once
	must(t, s.Put(ctx, store, "bob", cid, readerFunc(func(p []byte, offset int64) (n int, err error) {
		if offset+int64(len(p)) > size/2 {
			once.Do(func() {
				fails(t, ErrNotFound)(s.Open(ctx, store, "bob", cid, 0))
				err = errors.New("a passing fault")
			})
		}
		if err != nil {
			return 0, err
		}
		return bytes.NewReader(data).ReadAt(p, offset)
	}), size))
	reads(t, data)(s.Open(ctx, store, "bob", cid, 0))
	if left, _ := os.ReadDir(filepath.Join(server.Dir, api.OutputsFolder, "bob")); len(left) != 1 {
		t.Errorf("want just the output, have %v", left)
	}
}

func TestWrongCredentials(t *testing.T) {
	const wrong = "wrong-secret"
	for _, name := range []string{"webdav", "s3"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := servers[name](t)
			data, cid := content(5, 10)
			write(t, filepath.Join(server.Dir, "x"), data)
			inline, filed, file := server.Entry, server.Entry, filepath.Join(t.TempDir(), "secret")
			right, err := secret(server.Entry.SecretKey, server.Entry.TokenFile)
			must(t, err)
			if name == "s3" {
				inline.SecretKey, filed.SecretKey, filed.SecretKeyFile = wrong, "", file
			} else {
				inline.Token, inline.TokenFile, filed.TokenFile = wrong, "", file
			}
			s := newSet(t, inline)
			fails(t, ErrDenied)(s.OpenURL(t.Context(), inline.URL+"/x", 0))
			if err := s.Put(t.Context(), name, "ann", cid, bytes.NewReader(data), 10); !errors.Is(err, ErrDenied) || strings.Contains(err.Error(), wrong) {
				t.Errorf("Put: %v", err)
			}

			s = newSet(t, filed)
			if _, err := all(s.OpenURL(t.Context(), filed.URL+"/x", 0)); err == nil || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), file) {
				t.Errorf("a node without the secret's file: %v", err)
			}
			write(t, file, []byte(wrong))
			if _, err := all(s.OpenURL(t.Context(), filed.URL+"/x", 0)); err == nil {
				t.Error("a wrong secret was accepted")
			}
			write(t, file, []byte(right+"\r\n"))
			reads(t, data)(s.OpenURL(t.Context(), filed.URL+"/x", 0))
		})
	}
}
