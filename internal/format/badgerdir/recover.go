package badgerdir

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// recoveryRoom is what Badger writes when it opens and closes a folder, beside the tables that it makes of its logs.
const recoveryRoom = 4 << 20

// Recover copies a folder that was not closed into a new one, and has Badger recover the copy, as it would
// have at the program's next start. It returns the options that read the copy. The caller removes that.
//
// Links would not do in place of copies, since Badger empties a file before it removes it.
func Recover(ctx context.Context, o badger.Options, into string) (badger.Options, error) {
	files, err := filesOf(o)
	if err != nil {
		return o, err
	}
	// Badger writes through memory maps, so a full disk would kill the process.
	need := int64(recoveryRoom)
	for _, path := range files {
		info, err := os.Stat(path)
		if err != nil {
			return o, err
		}
		size, err := disk.SizeOf(path)
		if err != nil {
			return o, err
		}
		if need += size; filepath.Ext(path) == ".mem" {
			// A log is made twice as long as the table that it fills, which must be as large again to replay it.
			need, o.MemTableSize = need+2*size, max(o.MemTableSize, info.Size()/2)
		}
	}
	release, err := headroom.Take(ctx, filepath.Dir(into), need, headroom.Data)
	if err != nil {
		return o, fmt.Errorf("it was not closed, and is recovered in a copy: %w", err)
	}
	defer release()
	if err := os.Mkdir(into, disk.DirMode); err != nil {
		return o, err
	}
	for _, path := range files {
		if err := copySparse(path, filepath.Join(into, filepath.Base(path))); err != nil {
			return o, err
		}
	}
	o = o.WithDir(into).WithValueDir(into)
	return o, closeguard.Faults(func() error { return replay(o) })
}

// filesOf returns the paths of a database's files. It leaves out the empty ones that a kill can leave, which Badger would refuse.
func filesOf(o badger.Options) ([]string, error) {
	paths := []string{filepath.Join(o.Dir, badger.ManifestFilename)}
	for i, dir := range []string{o.Dir, o.ValueDir} {
		names, err := disk.Dir(dir).List()
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			path, ofValues := filepath.Join(dir, name), filepath.Ext(name) == ".vlog"
			if !IsFile(name) || ofValues != (i == 1) || name == "DISCARD" { // that one only guides the collection of garbage
				continue
			}
			if info, err := os.Stat(path); err != nil || info.Size() > 0 {
				paths = append(paths, path)
			}
		}
	}
	return paths, nil
}

func replay(o badger.Options) error {
	log := new(errorLog)
	o, err := inspect(o.WithLogger(log))
	if err != nil && !IsUnclean(err) {
		return err
	}
	// Nothing is compacted, so nothing may wait for that.
	o.NumCompactors, o.NumLevelZeroTablesStall, o.ValueLogFileSize = 0, math.MaxInt32, 1<<20
	db, err := badger.OpenManaged(o)
	if err != nil {
		return fmt.Errorf("%w: Badger cannot recover it: %.300s", backend.ErrCorrupt, firstLine(err))
	}
	return errors.Join(db.Close(), log.err())
}

// copySparse leaves holes for zeros, since the logs of an open database are far longer than what they hold.
func copySparse(from, to string) (err error) {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, in.Close()) }()
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, disk.FileMode)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, out.Close()) }()
	const chunk = 256 << 10
	data, zeros := make([]byte, chunk), make([]byte, chunk)
	for offset := int64(0); ; offset += chunk {
		n, err := in.ReadAt(data, offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if !bytes.Equal(data[:n], zeros[:n]) {
			if _, err := out.WriteAt(data[:n], offset); err != nil {
				return err
			}
		}
		if n < chunk {
			return out.Truncate(offset + int64(n))
		}
	}
}
