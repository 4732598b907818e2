// Package textfile reads the text files that users save, in whatever encoding
// and with whatever line ends, and names places in them.
package textfile

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
)

// Pos is a line of a file. Line is zero for what has no lines, such as a flag.
type Pos struct {
	File string
	Line int
}

func (p Pos) String() string {
	if p.Line == 0 {
		return p.File
	}
	return p.File + ":" + strconv.Itoa(p.Line)
}

// Errorf returns an error that reads file:line: cause.
func (p Pos) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", p, fmt.Errorf(format, args...))
}

// File is a decoded text file.
type File struct {
	Name string // as messages show it
	Text string // UTF-8, with lines that end in \n
}

// At returns the place of a line, counted from 1.
func (f File) At(line int) Pos { return Pos{f.Name, line} }

// AtOffset returns the place of a byte of Text.
func (f File) AtOffset(offset int) Pos { return f.At(1 + strings.Count(f.Text[:offset], "\n")) }

// ReadPrefix returns a file's first maxBytes bytes, and says whether it has more.
func ReadPrefix(path string, maxBytes int) (data []byte, more bool, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, false, err
	}
	defer file.Close()
	data, err = io.ReadAll(io.LimitReader(file, int64(maxBytes)+1))
	return data[:min(len(data), maxBytes)], len(data) > maxBytes, err
}
