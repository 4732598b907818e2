package api

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"net/url"
	"slices"
)

// Own stands for the caller where the owner of a stored file is asked for.
const Own = "~"

// NotLeased is the message of the 404 that a pilot gets for a file that it has no use for.
const NotLeased = "a pilot token reads only the files of tasks that are leased to its site, and none of those needs this one"

// maxStalls bounds the tries in a row that bring no byte of a download.
const maxStalls = 5

func filePath(owner, cid string) string {
	return "/v1/files/" + url.PathEscape(owner) + "/" + url.PathEscape(cid)
}

// Missing returns those of the CIDs that an owner's store lacks.
func (c *Client) Missing(ctx context.Context, owner string, cids []string) ([]string, error) {
	var missing []string
	for batch := range slices.Chunk(cids, 10_000) {
		some, err := post[[]string](ctx, c, filePath(owner, "missing"), batch)
		if err != nil {
			return nil, err
		}
		missing = append(missing, some...)
	}
	return missing, nil
}

// Upload stores a file, and returns once a majority of the replicas has it.
func (c *Client) Upload(ctx context.Context, owner, cid string, content io.ReaderAt, size int64) error {
	r := request{method: http.MethodPut, path: filePath(owner, cid), size: size}
	if size > 0 {
		r.body = func() (io.Reader, error) { return io.NewSectionReader(content, 0, size), nil }
	}
	return c.do(ctx, r, func(*http.Response) error { return nil })
}

// OpenFile reads a stored file from an offset on, unchecked. Most callers want Download.
func (c *Client) OpenFile(ctx context.Context, owner string, file File, offset int64) (body io.ReadCloser, err error) {
	r := request{method: http.MethodGet, path: filePath(owner, file.CID)}
	if file.Store != "" {
		r.path += "?store=" + url.QueryEscape(file.Store)
	}
	if offset > 0 {
		r.header = http.Header{"Range": {fmt.Sprintf("bytes=%d-", offset)}}
	}
	err = c.do(ctx, r, func(response *http.Response) error {
		body = response.Body
		response.Body = http.NoBody
		return nil
	})
	return body, err
}

// Download writes a stored file to w. It resumes if the connection breaks, and
// fails at the end if the bytes do not match the CID.
func (c *Client) Download(ctx context.Context, owner string, file File, w io.Writer) error {
	want, err := ParseCID(file.CID)
	if err != nil {
		return err
	}
	sink := &checkedSink{w: w, hash: sha256.New()}
	for stalls := 1; [sha256.Size]byte(sink.hash.Sum(nil)) != want; stalls++ {
		body, err := c.OpenFile(ctx, owner, file, sink.size)
		if err != nil {
			return err
		}
		n, err := io.Copy(sink, body)
		body.Close()
		switch {
		case sink.err != nil:
			return sink.err
		case err == nil && [sha256.Size]byte(sink.hash.Sum(nil)) != want:
			return errors.New("the stored bytes do not match their CID " + file.CID)
		case n > 0:
			stalls = 0
		case err != nil && stalls >= maxStalls:
			return fmt.Errorf("%w: %w", ErrUnreachable, err)
		}
	}
	return nil
}

// checkedSink tells a failure to write from a failure to read.
type checkedSink struct {
	w    io.Writer
	hash hash.Hash
	size int64
	err  error
}

func (s *checkedSink) Write(data []byte) (n int, err error) {
	n, s.err = s.w.Write(data)
	s.hash.Write(data[:n])
	s.size += int64(n)
	return n, s.err
}
