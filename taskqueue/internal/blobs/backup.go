package blobs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
)

// Export hands every file that is here to add, checked, as OWNER/CID. It fails
// unless all the required names are among them. Any other file that cannot be
// read is logged and left out, so that it does not prevent all backups.
//
// Required yields each name once, and isRequired is true of just those.
// The caller pauses the sweeps, and first has CatchUp or Open fetch what this replica lacks.
func (s *Store) Export(ctx context.Context, required iter.Seq[string], isRequired func(string) bool, add func(name string, size int64, content io.Reader) error) error {
	for name := range required {
		k, err := parseKey(name)
		if err != nil {
			return err
		}
		file, err := s.open(ctx, k)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := export(k, file, add); err != nil {
			return err
		}
	}
	for found, err := range s.disk.entries() {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if found.damaged || isRequired(found.String()) {
			continue
		}
		file, err := s.open(ctx, found.key)
		if err != nil {
			s.log.Warn("a file is left out of the backup", "owner", found.owner, "error", err)
			continue
		}
		if err := export(found.key, file, add); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func export(k key, file *os.File, add func(string, int64, io.Reader) error) error {
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return add(k.String(), info.Size(), file)
}

// Import writes a file that Export gave into the store at dir, which is not
// open. It is for cluster.Restore, which syncs the folder, or discards it after
// an error.
func Import(dir, name string, content io.Reader) error {
	k, err := parseKey(name)
	if err != nil {
		return err
	}
	path := filePath(dir, k)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	sum := sha256.New()
	_, err = io.Copy(io.MultiWriter(file, sum), content)
	if err = errors.Join(err, file.Close()); err != nil {
		return err
	}
	return k.check(sum.Sum(nil))
}
