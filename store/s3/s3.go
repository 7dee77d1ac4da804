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
//	region    by default the one in an endpoint of Amazon's, or else AWS_REGION or AWS_DEFAULT_REGION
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
	"io"
	"io/fs"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/format/archivefile"
)

func init() { archive.Register("s3", open) }

// readTries is how often a download is begun. The client repeats only requests that get no answer or a refusal.
const readTries = 3

// A storage is an archive under a prefix of a bucket.
type storage struct {
	client         *minio.Core
	transport      *http.Transport
	gate           *gate
	keys           *keyring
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
	s.gate, s.keys.web = &gate{next: s.transport, region: at.region}, &http.Client{Transport: s.transport}
	s.client, err = minio.NewCore(at.host, &minio.Options{
		Creds: credentials.New(s.keys), Secure: at.secure, Region: at.region, Transport: s.gate, MaxRetries: 4,
	})
	if err != nil {
		return nil, errors.New("its endpoint is not a valid host")
	}
	if at.exact {
		// The client replaces any host of Amazon's with one from its own table, unless it is given
		// one to accelerate. It refuses that for a bucket with a dot, which gets the nearest in the table.
		s.client.SetS3EnableDualstack(strings.Contains(at.host, "dualstack"))
		if !strings.Contains(at.bucket, ".") {
			s.client.SetS3TransferAccelerate(at.host)
		}
	}
	return s, nil
}

// Prepare has nothing to make, since a prefix need not exist.
func (*storage) Prepare(context.Context) error { return nil }

// Create sends one plain PUT, so no unfinished upload is ever left to be billed.
func (s *storage) Create(ctx context.Context, name string, data []byte) error {
	options := minio.PutObjectOptions{DisableMultipart: true, SendContentMd5: true, DisableContentSha256: true}
	conditional := !s.unconditional.Load()
	if conditional {
		options.SetMatchETagExcept("*")
	} else if _, err := s.Read(ctx, name); err == nil { // the answer to a HEAD has no body to show that it is S3's
		return fs.ErrExist
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	err := s.call(ctx, func() error {
		_, err := s.client.Client.PutObject(ctx, s.bucket, s.prefix+name, bytes.NewReader(data), int64(len(data)), options)
		return err
	})
	if conditional && errors.Is(err, errUnsupported) {
		s.unconditional.Store(true)
		return s.Create(ctx, name, data)
	}
	return err
}

func (s *storage) Read(ctx context.Context, name string) (data []byte, err error) {
	err = s.call(ctx, func() (err error) {
		for range readTries {
			began := false
			data, err = archivefile.Load(name, func() (io.ReadCloser, error) {
				body, _, _, err := s.client.GetObject(ctx, s.bucket, s.prefix+name, minio.GetObjectOptions{})
				began = err == nil
				return body, err
			})
			if err == nil || !began || errors.Is(err, backend.ErrCorrupt) {
				break
			}
		}
		return err
	})
	return data, err
}

func (s *storage) List(ctx context.Context, folder, after string, visit func(string, bool)) error {
	options := minio.ListObjectsOptions{Prefix: s.prefix + folder + "/", Recursive: true, WithRestoreStatus: true}
	if after != "" {
		options.StartAfter = s.prefix + after
	}
	return s.call(ctx, func() error {
		for object := range s.client.ListObjectsIter(ctx, s.bucket, options) {
			if object.Err != nil {
				return object.Err
			}
			if name := strings.TrimPrefix(object.Key, s.prefix); name > after {
				visit(name, isCold(object))
			}
		}
		return ctx.Err() // the client ends a listing early without a word
	})
}

// isCold reports whether an object has been moved to a class that cannot be read, and has no thawed copy.
func isCold(object minio.ObjectInfo) bool {
	thawed := object.Restore != nil && !object.Restore.OngoingRestore
	return (object.StorageClass == "GLACIER" || object.StorageClass == "DEEP_ARCHIVE") && !thawed
}

func (s *storage) Remove(ctx context.Context, names []string) error {
	objects := func(yield func(minio.ObjectInfo) bool) {
		for _, name := range names {
			if !yield(minio.ObjectInfo{Key: s.prefix + name}) {
				return
			}
		}
	}
	return s.call(ctx, func() error {
		results, err := s.client.RemoveObjectsWithIter(ctx, s.bucket, objects, minio.RemoveObjectsOptions{})
		if err != nil {
			return err
		}
		for result := range results {
			if result.Err != nil && minio.ToErrorResponse(result.Err).Code != minio.NoSuchKey {
				return result.Err
			}
		}
		return ctx.Err()
	})
}

// Metered implements [archive.Metered].
func (*storage) Metered() {}

func (s *storage) Close() { s.transport.CloseIdleConnections() }
