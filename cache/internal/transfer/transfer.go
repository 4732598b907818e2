// Package transfer is the wire format by which one pilot asks another for a
// file: a Request, then a Header, then the bytes.
package transfer

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
)

// Protocol names the format and its version.
const Protocol = "/gaggle/files/1"

// ErrMalformed is the error for a message that no pilot would send.
var ErrMalformed = errors.New("malformed file transfer message")

// Request asks for a file.
type Request struct {
	Name string // at most 255 bytes
	Resume
}

// Resume says how much of which content the asker has. A holder of other
// content starts from the beginning.
type Resume struct {
	Sum    [sha256.Size]byte
	Offset int64
	// Check asks for no bytes, but for the holder to verify its copy: what it sent was wrong.
	Check bool
}

// Status is a holder's answer.
type Status uint8

// Only Sending is followed by bytes.
const (
	Sending  Status = iota + 1
	Missing         // it neither has the file nor is reading it from storage
	Busy            // it is serving as many pilots as it may
	Fetching        // it is reading the file from storage
)

// Header leads the bytes of a file from Offset to Size.
type Header struct {
	Status       Status
	Sum          [sha256.Size]byte
	Offset, Size int64
}

// WriteRequest sends a request in one write.
func WriteRequest(w io.Writer, r Request) error {
	if len(r.Name) > 255 {
		return ErrMalformed
	}
	message, err := binary.Append(append([]byte{byte(len(r.Name))}, r.Name...), binary.BigEndian, r.Resume)
	if err == nil {
		_, err = w.Write(message)
	}
	return err
}

// ReadRequest reads one request and no further.
func ReadRequest(r io.Reader) (Request, error) {
	var length [1]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return Request{}, err
	}
	name := make([]byte, length[0])
	if _, err := io.ReadFull(r, name); err != nil {
		return Request{}, err
	}
	request := Request{Name: string(name)}
	if err := binary.Read(r, binary.BigEndian, &request.Resume); err != nil {
		return Request{}, err
	}
	if request.Offset < 0 {
		return Request{}, ErrMalformed
	}
	return request, nil
}

// WriteHeader sends a header.
func WriteHeader(w io.Writer, h Header) error { return binary.Write(w, binary.BigEndian, h) }

// ReadHeader reads one header and no further.
func ReadHeader(r io.Reader) (Header, error) {
	var h Header
	if err := binary.Read(r, binary.BigEndian, &h); err != nil {
		return Header{}, err
	}
	if h.Status < Sending || h.Status > Fetching {
		return Header{}, ErrMalformed
	}
	if h.Offset < 0 || h.Offset > h.Size {
		return Header{}, ErrMalformed
	}
	return h, nil
}
