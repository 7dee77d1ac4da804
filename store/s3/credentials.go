package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/ringshard/ringshard/internal/archive"
)

const (
	// lookupPatience is how long the sources of credentials may take together.
	lookupPatience = 30 * time.Second
	// maxLookups bounds those that have not ended, since a credential_process cannot be interrupted.
	maxLookups = 4
	// Keys that name no expiry are looked up again after rereadEvery, as their file may have changed.
	rereadEvery = time.Minute
	// renewAgain is the pause after a renewal that has failed while the keys still hold.
	renewAgain = 5 * time.Second
)

// A provider is one source of credentials. It gives a zero value if it has none.
type provider struct {
	name     string
	retrieve func(*credentials.CredContext) (credentials.Value, error)
}

// A keyring finds credentials, and remembers them so that they can be kept out of errors.
//
// The client holds a mutex while it asks for credentials, and its other requests wait for that
// with no context. So each call to the storage first waits in await, which does heed its
// context, and the client only ever gets what has been found by then.
type keyring struct {
	Providers []provider
	web       *http.Client

	mu      sync.Mutex
	value   credentials.Value
	refused bool      // the server has refused value
	renewAt time.Time // from then on, the next call starts a lookup
	latest  *lookup   // nil once it has ended
	running int
}

// A lookup is one pass over the providers.
type lookup struct {
	deadline time.Time
	done     chan struct{}
	err      error // set before done is closed
}

func newKeyring(instanceRole bool) *keyring {
	profile := cmp.Or(os.Getenv("AWS_PROFILE"), "default")
	k := &keyring{web: http.DefaultClient, Providers: []provider{
		{"the environment", func(within *credentials.CredContext) (credentials.Value, error) {
			return new(credentials.EnvAWS).RetrieveWithCredContext(within)
		}},
		{fmt.Sprintf("the profile %q", profile), func(within *credentials.CredContext) (credentials.Value, error) {
			return (&credentials.FileAWSCredentials{Profile: profile}).RetrieveWithCredContext(within)
		}},
	}}
	// Without one of these variables, this provider asks the EC2 metadata service.
	named := os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE") + os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") +
		os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI")
	if named != "" || (instanceRole && !strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true")) {
		k.Providers = append(k.Providers, provider{"the role", func(within *credentials.CredContext) (credentials.Value, error) {
			return new(credentials.IAM).RetrieveWithCredContext(within)
		}})
	}
	return k
}

// await returns once there are keys to sign with. Keys that still hold are renewed in the background.
func (k *keyring) await(ctx context.Context) error {
	pending := k.renew()
	if pending == nil {
		return nil
	}
	select {
	case <-pending.done:
		return pending.err
	case <-ctx.Done():
		return fmt.Errorf("%w, while waiting for S3's credentials", ctx.Err())
	case <-time.After(time.Until(pending.deadline)):
		return fmt.Errorf("%w: the source of S3's credentials has not answered for %v: see whether the profile's credential_process is stuck",
			archive.ErrPassing, lookupPatience)
	}
}

// renew starts a lookup if one is due. It returns the one to wait for, or nil if the keys will do.
func (k *keyring) renew() *lookup {
	k.mu.Lock()
	defer k.mu.Unlock()
	now := time.Now()
	usable := k.value.AccessKeyID != "" && !k.refused && (k.value.Expiration.IsZero() || now.Before(k.value.Expiration))
	if usable && now.Before(k.renewAt) {
		return nil
	}
	if k.latest == nil || (now.After(k.latest.deadline) && k.running < maxLookups) {
		k.latest = &lookup{deadline: now.Add(lookupPatience), done: make(chan struct{})}
		k.running++
		go k.run(k.latest)
	}
	if usable {
		return nil
	}
	return k.latest
}

func (k *keyring) run(l *lookup) {
	defer close(l.done)
	ctx, cancel := context.WithDeadline(context.Background(), l.deadline)
	defer cancel()
	value, err := k.find(ctx)

	k.mu.Lock()
	defer k.mu.Unlock()
	k.running--
	if k.latest == l {
		k.latest = nil
	}
	l.err = err
	if err != nil {
		k.renewAt = time.Now().Add(renewAgain)
		return
	}
	k.value, k.refused, k.renewAt = value, false, time.Now().Add(rereadEvery)
	if !value.Expiration.IsZero() {
		k.renewAt = time.Now().Add(time.Until(value.Expiration) / 5 * 4)
	}
}

// find returns the first provider's keys, or else what each one has said. It wraps none
// of their errors, or a file that does not exist would pass for an absent piece.
func (k *keyring) find(ctx context.Context) (credentials.Value, error) {
	var causes []string
	passing := false
	for _, p := range k.Providers {
		value, err := p.retrieve(&credentials.CredContext{Client: k.web, Context: ctx})
		switch {
		case err != nil:
			causes = append(causes, p.name+": "+brief(k.redact(describe(err))))
			passing = passing || errors.As(err, new(*url.Error)) || overloaded.MatchString(err.Error())
		case value.AccessKeyID != "" && value.SecretAccessKey != "":
			return value, nil
		case value.AccessKeyID != "" || value.SecretAccessKey != "":
			// To go on could sign as someone else than was meant.
			return credentials.Value{}, fmt.Errorf("%s has half of S3's credentials: set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", p.name)
		}
	}
	said := ""
	if len(causes) > 0 {
		said = " (" + strings.Join(causes, "; ") + ")"
	}
	if passing {
		return credentials.Value{}, fmt.Errorf("%w: no credentials for S3 could be fetched%s", archive.ErrPassing, said)
	}
	return credentials.Value{}, fmt.Errorf("no credentials for S3 were found%s: "+
		"set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; on EC2, add ?role=instance to the URL", said)
}

var (
	// overloaded matches how the providers report a server's passing fault, which is only as text.
	overloaded = regexp.MustCompile(`(?i)\b(429|50[0234]) [a-z]|rate exceeded|throttl|service ?unavailable|bad gateway`)
	// quoting matches the errors of the profiles' parser that repeat a line, which may be a key.
	quoting = regexp.MustCompile(`^(key-value delimiter not found|empty key name|unclosed section|missing closing key quote)`)
)

// describe returns the text of a provider's error, with what a helper has printed and without what a file holds.
func describe(err error) string {
	text := err.Error()
	if exit := (*exec.ExitError)(nil); errors.As(err, &exit) {
		text = fmt.Sprintf("its credential_process ended with %v: %s", exit, exit.Stderr)
	} else if fault := quoting.FindString(text); fault != "" {
		text = "a line of its files cannot be parsed: " + fault
	}
	return text
}

// refuse notes that the server has refused the keys. They may have been replaced in their file, or have run out.
func (k *keyring) refuse() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.refused = true
}

func (k *keyring) current() credentials.Value {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.value
}

// Retrieve implements credentials.Provider, and never waits.
func (k *keyring) Retrieve() (credentials.Value, error) { return k.current(), nil }

// RetrieveWithCredContext implements credentials.Provider.
func (k *keyring) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	return k.Retrieve()
}

// IsExpired implements credentials.Provider. It keeps the client from holding keys of its own.
func (*keyring) IsExpired() bool { return true }

func (k *keyring) redact(text string) string { return redact(text, k.current()) }

func redact(text string, keys credentials.Value) string {
	for _, secret := range []string{keys.SessionToken, keys.SecretAccessKey, keys.AccessKeyID} {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "xxxxx")
		}
	}
	return text
}
