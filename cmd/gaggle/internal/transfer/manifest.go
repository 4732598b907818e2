package transfer

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// maxManifests bounds the folders that are remembered. Those written longest ago are forgotten.
const maxManifests = 1000

// origin is what a download wrote under one name.
type origin struct {
	// Job is when the job was submitted, in Unix nanoseconds. Ids repeat between pools, and in every `run`.
	Job int64  `json:"job"`
	CID string `json:"cid"`
	// Size and Modified tell whether the file has been changed since.
	Size     int64 `json:"size"`
	Modified int64 `json:"modified"`
}

func (o origin) describes(info fs.FileInfo) bool {
	return info.Mode().IsRegular() && info.Size() == o.Size && info.ModTime().UnixNano() == o.Modified
}

// manifest holds the origin of each file that downloads have written in one folder.
// It is kept in the user's cache folder, so that a results folder holds only results.
type manifest map[string]origin

// manifestPath returns where the manifest of an existing folder belongs.
func manifestPath(dir string) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	real, err := realPath(dir)
	if err != nil {
		return "", err
	}
	hash := sha256.Sum256([]byte(real))
	return filepath.Join(cache, "gaggle", "downloads", hex.EncodeToString(hash[:16])), nil
}

func realPath(name string) (string, error) {
	absolute, err := filepath.Abs(name)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(absolute)
}

// loadManifest returns an empty manifest if the folder has none that can be read.
func loadManifest(dir string) manifest {
	name, err := manifestPath(dir)
	if err != nil {
		return manifest{}
	}
	data, err := os.ReadFile(name)
	var m manifest
	if err != nil || json.Unmarshal(data, &m) != nil || m == nil {
		return manifest{}
	}
	return m
}

// updateManifest changes a folder's manifest without losing the changes of a concurrent download.
func updateManifest(dir string, change func(manifest)) error {
	name, err := manifestPath(dir)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	folder, err := os.Open(filepath.Dir(name))
	if err != nil {
		return err
	}
	defer folder.Close()
	_ = syscall.Flock(int(folder.Fd()), syscall.LOCK_EX) // some shared file systems have no locks

	m := loadManifest(dir)
	change(m)
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	out, err := os.CreateTemp(folder.Name(), "new-")
	if err != nil {
		return err
	}
	_, err = out.Write(data)
	err = errors.Join(err, out.Close())
	if err == nil {
		err = os.Rename(out.Name(), name)
	}
	if err != nil {
		_ = os.Remove(out.Name()) // the first error says more
		return err
	}
	pruneManifests(folder.Name())
	return nil
}

// pruneManifests removes a tenth more than it must, so that most calls only count.
func pruneManifests(folder string) {
	entries, _ := os.ReadDir(folder) // the next download tries again
	if len(entries) <= maxManifests {
		return
	}
	written := map[string]time.Time{}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			written[entry.Name()] = info.ModTime()
		}
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return written[b.Name()].Compare(written[a.Name()]) })
	for _, entry := range entries[maxManifests-maxManifests/10:] {
		_ = os.Remove(filepath.Join(folder, entry.Name()))
	}
}
