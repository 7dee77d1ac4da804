package badger

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/backend/internal/embedded"
)

// knownVersion is the Badger whose messages and private fields this package has been tested with.
const knownVersion = "v4.9.6"

// A build is the system and the Badger that a program has been built for.
type build struct {
	system string
	// unknown is set for any Badger but knownVersion. See [wary].
	unknown bool
}

func thisBuild() build {
	return build{system: runtime.GOOS, unknown: embedded.VersionOf("github.com/dgraph-io/badger/v4", badger.Open) != knownVersion}
}

// mayWrite refuses Windows. Badger writes all its data through memory maps, and syncs none of
// them there. That cannot be made up for from outside, since it replaces logs with tables in
// the background.
func (b build) mayWrite() error {
	if b.system != "windows" {
		return nil
	}
	return fmt.Errorf("%w: Badger does not sync its files on Windows, so a power cut would lose acknowledged writes; "+
		"use engine bolt or pebble; an existing store still opens read-only, so copy it with Backup and Restore, or with "+
		"'ringshard backup STORE FILE' and then 'ringshard restore NEW FILE --engine bolt'",
		errors.ErrUnsupported)
}

// finishSync makes a commit to a log durable where Badger's own sync does not. On macOS that
// only hands the pages to the drive, whereas a file's Sync has the drive empty its whole cache.
func (b build) finishSync(log string) error {
	if b.system != "darwin" && b.system != "ios" {
		return nil
	}
	f, err := os.OpenFile(log, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
