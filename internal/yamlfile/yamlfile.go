// Package yamlfile reads the YAML and JSON files that users write: job, factory, scenario and storage files.
//
// It decodes and parses a file, follows aliases and << within a bound, and words the errors that all
// kinds of file share, as file:line: cause. What the keys and values mean is left to each kind's own package.
package yamlfile

import (
	"fmt"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/textfile"
)

// Kind holds all that differs between the kinds of file.
type Kind struct {
	// Name is what messages call such a file, as in "a factory file".
	Name string
	// IfEmpty tells the user what to write in an empty file.
	IfEmpty string
	// MaxBytes bounds a file that Load reads.
	MaxBytes int
	// MaxExpandedBytes bounds what is read, counting a value again for each alias that leads to it.
	MaxExpandedBytes int
	// Synonyms maps what other tools call a key to our name for it, for hints.
	Synonyms map[string]string
	// HoldsSecrets keeps out of messages all text that could be a secret.
	HoldsSecrets bool
	// RefusesTags makes an error of a value that starts with !, whose first word YAML would drop.
	RefusesTags bool

	// The next two keep files readable that released builds accept. A new kind sets neither.

	// ReplacesDamage is textfile.Decoder's ReplaceDamage.
	ReplacesDamage bool
}

// Load reads, decodes and parses a file.
func (k *Kind) Load(path string) (*Reader, error) {
	// A file may be as large as MaxBytes of ASCII are in UTF-16, with a byte-order mark.
	data, more, err := textfile.ReadPrefix(path, 2*k.MaxBytes+2)
	if err != nil {
		return nil, err
	}
	tooLarge := textfile.Pos{File: path, Line: 1}.Errorf("%s may have %s at most", k.Name, sizeText(k.MaxBytes))
	if more {
		return nil, tooLarge
	}
	file, err := textfile.Decoder{ReplaceDamage: k.ReplacesDamage}.Decode(path, data)
	if err != nil {
		return nil, err
	}
	if min(len(data), len(file.Text)) > k.MaxBytes {
		return nil, tooLarge
	}
	// A value that was pasted from another file may bring that file's byte-order mark with it.
	file.Text = strings.ReplaceAll(file.Text, "\ufeff", "")
	return k.Parse(file)
}

// Parse parses a file that has been decoded.
func (k *Kind) Parse(file textfile.File) (*Reader, error) {
	root, err := k.parseTree(file)
	if err != nil {
		return nil, err
	}
	return &Reader{File: file, Root: root, kind: k}, nil
}

func sizeText(bytes int) string {
	if bytes < 1<<20 {
		return fmt.Sprintf("%d KiB", bytes>>10)
	}
	return fmt.Sprintf("%d MiB", bytes>>20)
}
