package storage

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/gaggle-sched/gaggle/internal/textfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// secret returns a credential, reading it afresh if it is in a file.
func secret(inline api.StorageSecret, file string) (string, error) {
	if file == "" {
		return string(inline), nil
	}
	data, err := readFile(file, 64<<10)
	if err != nil {
		return "", err
	}
	value := strings.TrimSpace(strings.TrimPrefix(string(data), "\ufeff"))
	if value == "" || strings.ContainsFunc(value, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one secret, as one word of ASCII", file)
	}
	return value, nil
}

// readFile reads a file of settings. Its errors wrap nothing, so that a token
// missing from this node is not taken for an input missing from storage.
func readFile(path string, limit int) ([]byte, error) {
	data, more, err := textfile.ReadPrefix(path, limit)
	if more {
		err = fmt.Errorf("%s is larger than %d KiB", path, limit>>10)
	}
	return data, textOnly(err)
}

// textOnly drops what an error wraps, so that a fault of this node is not taken for one of the storage.
func textOnly(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s", err.Error())
}

// quote makes another program's words fit for a message: one short line without the secrets.
func quote(text string, secrets ...string) string {
	for _, secret := range secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[redacted]")
		}
	}
	words := strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == ' ' })
	for i, word := range words {
		// Redirects carry signatures in their queries.
		if before, after, _ := strings.Cut(word, "?"); strings.Contains(after, "=") {
			words[i] = before
		}
	}
	return fmt.Sprintf("%.400s", strings.Join(words, " "))
}
