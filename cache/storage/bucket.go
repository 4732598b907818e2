package storage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/gaggle-sched/gaggle/internal/retryafter"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// bucket is a prefix in an S3 bucket.
type bucket struct {
	config       api.Storage
	name, prefix string
	transport    *transport
	client       func() (*minio.Core, error)
}

func newBucket(config api.Storage, prefix *url.URL, transport *transport) *bucket {
	b := &bucket{config: config, name: prefix.Host, transport: transport}
	b.prefix = strings.TrimPrefix(prefix.Path, "/")
	if b.prefix != "" {
		b.prefix = strings.TrimSuffix(b.prefix, "/") + "/"
	}
	b.client = sync.OnceValues(func() (*minio.Core, error) {
		endpoint, err := url.Parse(config.Endpoint)
		if err != nil {
			return nil, errors.New("the endpoint is not a URL")
		}
		return minio.NewCore(endpoint.Host, &minio.Options{
			Creds:      credentials.New(keys{config}),
			Secure:     endpoint.Scheme == "https",
			Region:     config.Region,
			Transport:  b,
			MaxRetries: 3,
		})
	})
	return b
}

// RoundTrip implements http.RoundTripper.
func (b *bucket) RoundTrip(r *http.Request) (*http.Response, error) {
	return b.transport.roundTrip(r, nil)
}

// keys gives minio-go an entry's keys, afresh for each request, and looks nowhere else.
type keys struct{ config api.Storage }

func (keys) IsExpired() bool { return true }

func (k keys) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	return k.Retrieve()
}

func (k keys) Retrieve() (credentials.Value, error) {
	access, err1 := secret(k.config.AccessKey, k.config.AccessKeyFile)
	private, err2 := secret(k.config.SecretKey, k.config.SecretKeyFile)
	token, err3 := secret(k.config.Token, k.config.TokenFile)
	value := credentials.Value{AccessKeyID: access, SecretAccessKey: private, SessionToken: token, SignerType: credentials.SignatureV4}
	if access == "" {
		value.SignerType = credentials.SignatureAnonymous
	}
	return value, cmp.Or(err1, err2, err3)
}

func (b *bucket) classify(err error) error {
	if err == nil {
		return nil
	}
	// The error around it names the request's URL.
	if request, ok := errors.AsType[*url.Error](err); ok && errors.Is(err, retryafter.ErrBusy) {
		return request.Err
	}
	k, _ := keys{b.config}.Retrieve()
	text := quote(err.Error(), k.AccessKeyID, k.SecretAccessKey, k.SessionToken)
	switch answer := minio.ToErrorResponse(err); {
	case answer.Code == "RequestTimeTooSkewed" || answer.Code == "ExpiredToken" || answer.Code == "NoSuchUpload":
		return errors.New(text) // another node's clock, the next token or a new upload may do
	case answer.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return errShort
	case answer.StatusCode == http.StatusNotFound || answer.Code == minio.XMinioInvalidObjectName:
		return fmt.Errorf("%w (%s)", ErrNotFound, text)
	case answer.StatusCode == http.StatusForbidden || answer.StatusCode == http.StatusUnauthorized:
		// Not every service calls expired temporary keys by the name that Amazon does.
		return token{k.SessionToken, b.config.TokenFile}.refused(text)
	}
	return errors.New(text)
}

func (b *bucket) open(ctx context.Context, at place, offset int64) (*stream, error) {
	client, err := b.client()
	if err != nil {
		return nil, err
	}
	var options minio.GetObjectOptions
	if offset > 0 {
		options.Set("Range", fmt.Sprintf("bytes=%d-", offset))
	}
	key := b.prefix + at.name
	if at.name == "" {
		key = strings.TrimSuffix(key, "/")
	}
	body, _, header, err := client.GetObject(ctx, b.name, key, options)
	if err != nil {
		return nil, b.classify(err)
	}
	return httpStream(body, header, offset)
}

func (b *bucket) has(ctx context.Context, name string, size int64) (bool, error) {
	client, err := b.client()
	if err != nil {
		return false, err
	}
	info, err := client.StatObject(ctx, b.name, b.prefix+name, minio.StatObjectOptions{})
	return err == nil && info.Size == size, b.classify(err)
}

// put relies on S3 to show only whole objects. minio-go keeps no part in memory
// as long as the content is an io.ReaderAt and no MD5 is asked for.
func (b *bucket) put(ctx context.Context, name string, content *io.SectionReader) error {
	client, err := b.client()
	if err != nil {
		return err
	}
	// Over plain HTTP an empty body would be signed in chunks and sent without a length.
	options := minio.PutObjectOptions{DisableContentSha256: content.Size() == 0}
	_, err = client.Client.PutObject(ctx, b.name, b.prefix+name, content, content.Size(), options)
	return b.classify(err)
}

func (b *bucket) remove(ctx context.Context, name string) error {
	client, err := b.client()
	if err != nil {
		return err
	}
	return b.classify(client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{}))
}
