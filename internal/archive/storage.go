package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"sync"

	"github.com/ringshard/ringshard/backend"
)

// A storage tells these failures from fs.ErrNotExist, which is its word that a piece is absent,
// and from all others, which last until someone mends their cause. None of them is damage.
var (
	// ErrPassing is a fault of a server or of the way to it, after which the same call may succeed.
	ErrPassing = fmt.Errorf("%w", backend.ErrUnavailable)
	// ErrCold means that a piece exists, but lies where it cannot be read, as in Glacier.
	ErrCold = errors.New("it is in cold storage")
)

// gone tells a piece that is lost, or of no use without help, from one that cannot be read just now.
func gone(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, backend.ErrCorrupt) || errors.Is(err, ErrCold)
}

// A Storage holds an archive's pieces under names of the form "folder/name". It is safe for
// concurrent use. Each call ends when its context does, and gives up by itself on a stall.
type Storage interface {
	// Prepare makes the place for a new archive, if there is none.
	Prepare(ctx context.Context) error
	// Create stores a piece durably, and whole or not at all. If the name is taken, it changes
	// nothing and returns fs.ErrExist. After any other error the piece may still appear.
	Create(ctx context.Context, name string, data []byte) error
	// Read returns fs.ErrNotExist only if the archive answers that it has no such piece.
	Read(ctx context.Context, name string) ([]byte, error)
	// List visits the pieces in a folder whose names sort above after, in any order.
	// A cold piece is one whose Read would give [ErrCold].
	List(ctx context.Context, folder, after string, visit func(name string, cold bool)) error
	// Remove deletes pieces, which need not exist.
	Remove(ctx context.Context, names []string) error
	Close()
}

// A Metered storage charges for each request, and cannot be unmounted. So a store looks
// whether it is still there only every few seconds, and not before each segment.
type Metered interface{ Metered() }

// A measurable storage knows whether it could take some more bytes.
type measurable interface {
	hasRoom(ctx context.Context, n int64) bool
}

// A Driver returns the storage at a URL, and does not touch it yet. It refuses
// a URL that holds a credential, and its errors do not repeat the URL.
type Driver func(url string) (Storage, error)

var drivers sync.Map

// Register makes the URLs of a scheme work.
func Register(scheme string, driver Driver) { drivers.Store(scheme, driver) }

// A scheme has two letters or more, so that a Windows drive is none.
var scheme = regexp.MustCompile(`^(?i)([a-z][a-z0-9+.-]+:/|s3:)`)

// Open returns the storage at a location, and the form of that location that may be
// stored and shown. Its errors do not repeat a URL.
func Open(location string) (_ Storage, canonical string, err error) {
	if location == "" {
		return nil, "", errors.New("no archive is named: give a folder or an s3:// URL")
	}
	if !scheme.MatchString(location) && !strings.Contains(location, "://") {
		path, err := filepath.Abs(location)
		return folder(path), path, err
	}
	name, _, _ := strings.Cut(location, ":")
	driver, linked := drivers.Load(name)
	switch {
	case linked:
		storage, err := driver.(Driver)(location)
		if err != nil {
			return nil, "", fmt.Errorf("the archive's URL: %w", err)
		}
		if !strings.Contains(location, "?") {
			location = strings.TrimRight(location, "/")
		}
		return storage, location, nil
	case name == "s3":
		return nil, "", errors.New(`this program cannot reach an archive in S3: import _ "github.com/ringshard/ringshard/store/s3"`)
	}
	return nil, "", errors.New("an archive is a folder or an s3:// URL, and this is neither")
}

// Unreachable returns a storage whose every call fails with err.
func Unreachable(err error) Storage { return unreachable{err} }

type unreachable struct{ err error }

func (u unreachable) Prepare(context.Context) error                                  { return u.err }
func (u unreachable) Create(context.Context, string, []byte) error                   { return u.err }
func (u unreachable) Read(context.Context, string) ([]byte, error)                   { return nil, u.err }
func (u unreachable) List(context.Context, string, string, func(string, bool)) error { return u.err }
func (u unreachable) Remove(context.Context, []string) error                         { return u.err }
func (unreachable) Close()                                                           {}
