// Package pages is where the queue's state meets the disk that holds its finished work.
//
// A page is a piece of the state that never changes. It can be read for as long as something
// refers to it, and its store deletes it after that. So a view of the state stays whole
// however the state goes on, and nobody has to close it.
package pages

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
)

// Page is safe for concurrent use. Pages can be compared, and equal ones have the same bytes.
type Page interface {
	// Read returns the page's bytes, which the caller must not change.
	Read() ([]byte, error)
}

// Store takes pages out of memory.
type Store interface {
	// Keep returns a stored page for each of these. One that it holds already stands for itself.
	Keep([]Page) ([]Page, error)
}

// Bytes is a page in memory.
type Bytes struct{ Data []byte }

// Read never fails.
func (b *Bytes) Read() ([]byte, error) { return b.Data, nil }

// Memory is a Store with no disk.
type Memory struct{}

// Keep reads each page into Bytes.
func (Memory) Keep(given []Page) ([]Page, error) {
	kept := make([]Page, len(given))
	for i, page := range given {
		if _, ok := page.(*Bytes); ok {
			kept[i] = page
			continue
		}
		data, err := page.Read()
		if err != nil {
			return nil, err
		}
		kept[i] = &Bytes{data}
	}
	return kept, nil
}

// In a stream, a page is a CBOR byte string with a length of four bytes.
const (
	// HeadBytes is how much longer a page is in a stream.
	HeadBytes = 5
	marker    = 0x5a
)

// Write adds a page to a stream.
func Write(w io.Writer, page Page) error {
	data, err := page.Read()
	if err != nil {
		return err
	}
	if len(data) > math.MaxInt32 {
		return fmt.Errorf("a page of %d bytes is too large to write", len(data))
	}
	if _, err := w.Write(binary.BigEndian.AppendUint32([]byte{marker}, uint32(len(data)))); err != nil {
		return err
	}
	_, err = w.Write(data)
	return err
}

// Next reads a page from a stream.
func Next(r io.Reader) (*Bytes, error) {
	var head [HeadBytes]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return nil, err
	}
	if head[0] != marker {
		return nil, errors.New("a page is missing")
	}
	size := int64(binary.BigEndian.Uint32(head[1:]))
	// The length may be wrong, so a large page gets its room only as its bytes come.
	data := bytes.NewBuffer(make([]byte, 0, min(size, 1<<20)+bytes.MinRead))
	_, err := io.CopyN(data, r, size)
	return &Bytes{data.Bytes()}, err
}

// fault is the panic of code that cannot go on without a page.
type fault struct{ error }

// Must panics if a page could not be read or understood. Any part of the state's work may need a
// page, and none may go on as if the page were empty. So this error skips them all, up to a Catch.
func Must(err error) {
	if err != nil {
		panic(fault{err})
	}
}

// Catch, when it is deferred, turns the panic of Must into an error.
func Catch(err *error) {
	switch cause := recover().(type) {
	case nil:
	case fault:
		*err = cause.error
	default:
		panic(cause)
	}
}
