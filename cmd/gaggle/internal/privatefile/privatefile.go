// Package privatefile writes files that only their owner can read, whole or not at all.
package privatefile

import (
	"errors"
	"os"
	"path/filepath"
)

// Replace writes a file, or leaves it as it was.
func Replace(path string, data []byte) error {
	temporary, err := WriteTemporary(filepath.Dir(path), data)
	if err != nil {
		return err
	}
	defer os.Remove(temporary)
	return os.Rename(temporary, path)
}

// WriteTemporary writes a file with a new name in a folder.
func WriteTemporary(dir string, data []byte) (path string, err error) {
	file, err := os.CreateTemp(dir, ".new-")
	if err != nil {
		return "", err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		os.Remove(file.Name())
		return "", err
	}
	return file.Name(), nil
}
