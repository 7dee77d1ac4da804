// Package s3 lets a store keep its archive in S3, or in a server that speaks its protocol.
// Import it for its effect:
//
//	import _ "github.com/ringshard/ringshard/store/s3"
//
//	store.Open(ctx, dir, &store.Options{Archive: "s3://bucket/prefix"})
//
// The bucket must exist. The URL is stored in the manifest, and may have these parameters:
//
//	endpoint  the server's http or https URL; by default AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL or Amazon
//	region    by default AWS_REGION or AWS_DEFAULT_REGION; needed for Amazon
//	role      "instance" allows asking the EC2 metadata service for credentials
//
// Credentials come from AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN, or else
// from the shared credentials file under AWS_PROFILE, or else from the role that the environment
// names for a container or a web identity. They are never stored, logged or put in an error.
package s3

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/ringshard/ringshard/internal/archive"
)

func init() { archive.Register("s3", open) }

// readTries is how often a download is begun. The client repeats only requests that get no answer or a refusal.
const readTries = 3

// A storage is an archive under a prefix of a bucket.
type storage struct {
	client         *minio.Core
	transport      *http.Transport
	keys           *keyring
	cached         *credentials.Credentials
	bucket, prefix string
	// unconditional says that the server has refused If-None-Match.
	unconditional atomic.Bool
}

func open(url string) (archive.Storage, error) {
	at, err := parseAddress(url)
	if err != nil {
		return nil, err
	}
	s := &storage{bucket: at.bucket, prefix: at.prefix, keys: newKeyring(at.instanceRole)}
	if s.transport, err = newTransport(at.secure); err != nil {
		return nil, err
	}
	s.cached = credentials.New(s.keys)
	s.client, err = minio.NewCore(at.host, &minio.Options{
		Creds: s.cached, Secure: at.secure, Region: at.region, Transport: s.transport, MaxRetries: 4,
	})
	if err != nil {
		return nil, errors.New("its endpoint is not a valid host")
	}
	return s, nil
}

// explain turns the client's error into one that holds no credential. A server may repeat the key that it was sent.
func (s *storage) explain(ctx context.Context, err error) error {
	if err == nil || errors.Is(err, errNoCredentials) {
		return err
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	text := s.keys.redact(err.Error())
	answer := minio.ToErrorResponse(err)
	if answer.StatusCode == http.StatusForbidden || answer.StatusCode == http.StatusBadRequest {
		s.cached.Expire() // the keys may have been replaced in their file, or the token have run out
	}
	switch {
	case answer.Code == minio.NoSuchKey:
		return fs.ErrNotExist
	case answer.StatusCode == http.StatusPreconditionFailed:
		return fs.ErrExist
	case answer.Code == "InvalidObjectState":
		return fmt.Errorf("%w: have S3 restore it, and keep lifecycle rules from archiving this prefix", archive.ErrCold)
	case answer.Code == minio.NoSuchBucket:
		return fmt.Errorf("S3 has no bucket %q: create it first", s.bucket)
	case answer.StatusCode == http.StatusForbidden:
		return fmt.Errorf("S3 refuses access (%s); check the credentials, the region and the bucket's policy: %s", s.keys.redact(answer.Code), text)
	case answer.StatusCode/100 == 3 || (answer.StatusCode/100 == 4 && answer.StatusCode != http.StatusTooManyRequests):
		return fmt.Errorf("S3 answers with status %d: %s", answer.StatusCode, text)
	}
	return fmt.Errorf("%w: S3: %s", archive.ErrPassing, text)
}

// Prepare has nothing to make, since a prefix need not exist.
func (*storage) Prepare(context.Context) error { return nil }

// Create sends one plain PUT, so no unfinished upload is ever left to be billed.
func (s *storage) Create(ctx context.Context, name string, data []byte) error {
	options := minio.PutObjectOptions{DisableMultipart: true, SendContentMd5: true, DisableContentSha256: true}
	conditional := !s.unconditional.Load()
	if conditional {
		options.SetMatchETagExcept("*")
	} else if _, err := s.client.StatObject(ctx, s.bucket, s.prefix+name, minio.StatObjectOptions{}); err == nil {
		return fs.ErrExist
	} else if err = s.explain(ctx, err); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	_, err := s.client.Client.PutObject(ctx, s.bucket, s.prefix+name, bytes.NewReader(data), int64(len(data)), options)
	if conditional && minio.ToErrorResponse(err).StatusCode == http.StatusNotImplemented {
		s.unconditional.Store(true)
		return s.Create(ctx, name, data)
	}
	return s.explain(ctx, err)
}

func (s *storage) Read(ctx context.Context, name string) (data []byte, err error) {
	for range readTries {
		var body io.ReadCloser
		if body, _, _, err = s.client.GetObject(ctx, s.bucket, s.prefix+name, minio.GetObjectOptions{}); err != nil {
			break
		}
		data, err = io.ReadAll(body)
		if _ = body.Close(); err == nil { // it was only read
			break
		}
	}
	return data, s.explain(ctx, err)
}

func (s *storage) List(ctx context.Context, folder, after string, visit func(string, bool)) error {
	options := minio.ListObjectsOptions{Prefix: s.prefix + folder + "/", Recursive: true, WithRestoreStatus: true}
	if after != "" {
		options.StartAfter = s.prefix + after
	}
	for object := range s.client.ListObjectsIter(ctx, s.bucket, options) {
		if object.Err != nil {
			return s.explain(ctx, object.Err)
		}
		if name := strings.TrimPrefix(object.Key, s.prefix); name > after {
			visit(name, isCold(object))
		}
	}
	return ctx.Err() // the client ends a listing early without a word
}

// isCold reports whether an object has been moved to a class that cannot be read, and has no thawed copy.
func isCold(object minio.ObjectInfo) bool {
	thawed := object.Restore != nil && !object.Restore.OngoingRestore
	return (object.StorageClass == "GLACIER" || object.StorageClass == "DEEP_ARCHIVE") && !thawed
}

func (s *storage) Remove(ctx context.Context, names []string) error {
	results, err := s.client.RemoveObjectsWithIter(ctx, s.bucket, func(yield func(minio.ObjectInfo) bool) {
		for _, name := range names {
			if !yield(minio.ObjectInfo{Key: s.prefix + name}) {
				return
			}
		}
	}, minio.RemoveObjectsOptions{})
	if err != nil {
		return s.explain(ctx, err)
	}
	for result := range results {
		if err := s.explain(ctx, result.Err); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return ctx.Err()
}

func (s *storage) Close() { s.transport.CloseIdleConnections() }
