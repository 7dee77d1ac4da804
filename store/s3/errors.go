package s3

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
)

var (
	// The statuses below 500, and the codes, with which a server asks for another try.
	passingStatuses = []int{http.StatusRequestTimeout, http.StatusTooManyRequests, 499}
	passingCodes    = []string{
		"RequestTimeout", "SlowDown", "Throttling", "ThrottlingException", "RequestLimitExceeded", "RequestThrottled",
		"OperationAborted", "ConditionalRequestConflict", "BadDigest", "IncompleteBody",
	}
	// staleKeyCodes are the refusals that newer keys can mend.
	staleKeyCodes = []string{"ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired", "InvalidToken", "InvalidAccessKeyId"}
	fullCodes     = []string{"XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "QuotaExceeded"}

	errUnsupported = errors.New("S3 answers with status 501")
)

// call makes a request once there are keys for it, and gives its failure one of the kinds of package archive.
func (s *storage) call(ctx context.Context, request func() error) error {
	if err := s.keys.await(ctx); err != nil {
		return err
	}
	used := s.keys.current()
	err := request()
	switch {
	case err == nil, errors.Is(err, backend.ErrCorrupt):
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	}
	// A server may repeat the key that it was sent.
	answer, text := minio.ToErrorResponse(err), brief(redact(s.keys.redact(err.Error()), used))
	if answer.StatusCode == 0 && answer.Code == "" {
		return s.explainSilence(err, text)
	}
	if answer.StatusCode == http.StatusForbidden || answer.StatusCode == http.StatusBadRequest {
		s.keys.refuse()
	}
	if slices.Contains(staleKeyCodes, answer.Code) && s.hasOtherKeys(ctx, used) {
		return fmt.Errorf("%w: S3 has refused keys that have been replaced since: %s", archive.ErrPassing, text)
	}
	answer.Code = brief(redact(answer.Code, used))
	return s.explainAnswer(answer, text)
}

// hasOtherKeys looks the keys up again, and reports whether they differ from those that were refused.
func (s *storage) hasOtherKeys(ctx context.Context, refused credentials.Value) bool {
	if s.keys.await(ctx) != nil {
		return false
	}
	found := s.keys.current()
	if found.AccessKeyID == refused.AccessKeyID && found.SessionToken == refused.SessionToken {
		s.keys.refuse()
		return false
	}
	return true
}

// explainSilence is for a request that got no answer from S3.
func (s *storage) explainSilence(err error, text string) error {
	var (
		misrouted regionError
		lookup    *net.DNSError
	)
	switch {
	case errors.As(err, &misrouted):
		return misrouted
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return fmt.Errorf("%w: S3's certificate is not trusted; check the endpoint and the clock, or name its authority in SSL_CERT_FILE: %s",
			backend.ErrUnavailable, text)
	case errors.Is(err, http.ErrSchemeMismatch):
		return fmt.Errorf("%w: S3 does not speak TLS there; write its endpoint with http://: %s", backend.ErrUnavailable, text)
	case errors.As(err, &lookup) && lookup.IsNotFound && !s.gate.answered.Load(): // a name that has worked may come back
		return fmt.Errorf("%w: S3's host is not known; check the endpoint and the region: %s", backend.ErrUnavailable, text)
	}
	return fmt.Errorf("%w: S3: %s", archive.ErrPassing, text)
}

func (s *storage) explainAnswer(answer minio.ErrorResponse, text string) error {
	status := answer.StatusCode
	// For an answer with neither, the client makes up a code from the status, such as NoSuchKey.
	genuine := answer.XMLName.Local == "Error" || answer.RequestID != "" || status == 0
	switch {
	case status == http.StatusPreconditionFailed:
		return fs.ErrExist
	case status == http.StatusNotImplemented:
		return fmt.Errorf("%w: %s", errUnsupported, text)
	case status == http.StatusInsufficientStorage, slices.Contains(fullCodes, answer.Code):
		return fmt.Errorf("%w: S3 has no room: %s", backend.ErrNoSpace, text)
	case status >= 500, slices.Contains(passingStatuses, status), slices.Contains(passingCodes, answer.Code):
		return fmt.Errorf("%w: S3 answers with status %d: %s", archive.ErrPassing, status, text)
	case !genuine && status == http.StatusNotFound: // as a proxy says while it has no route
		return fmt.Errorf("%w: %w", archive.ErrPassing, impostor(status))
	case !genuine:
		return impostor(status)
	case answer.Code == minio.NoSuchKey:
		return fs.ErrNotExist
	case answer.Code == minio.NoSuchBucket:
		return fmt.Errorf("S3 has no bucket %q: create it first", s.bucket)
	case answer.Code == "InvalidObjectState":
		return fmt.Errorf("%w: have S3 restore it, and keep lifecycle rules from archiving this prefix", archive.ErrCold)
	case answer.Code == "RequestTimeTooSkewed":
		return fmt.Errorf("S3 refuses requests because this machine's clock is wrong; set it: %s", text)
	case answer.Region != "" && answer.Region != s.gate.region:
		return fmt.Errorf("the bucket %q is in the region %.40q, not %q: give that as ?region=, or its endpoint", s.bucket, answer.Region, s.gate.region)
	case status == http.StatusForbidden, answer.Code == minio.AccessDenied:
		return fmt.Errorf("S3 refuses access (%s); check the credentials, the region and the bucket's policy: %s", answer.Code, text)
	case status < 300: // the client could not make sense of a success
		return fmt.Errorf("%w: S3: %s", archive.ErrPassing, text)
	}
	return fmt.Errorf("S3 answers with status %d (%s): %s", status, answer.Code, text)
}

func impostor(status int) error {
	return fmt.Errorf("something other than S3, such as a proxy, answers with status %d: check the endpoint and what lies before it", status)
}

// brief makes one short line of what a server or a program has said.
func brief(text string) string { return fmt.Sprintf("%.500s", strings.Join(strings.Fields(text), " ")) }
