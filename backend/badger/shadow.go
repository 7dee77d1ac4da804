package badger

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/pb"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"google.golang.org/protobuf/proto"

	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A shadow is a temporary folder that Badger can read in place of one that it would first
// have to repair. It holds links to the tables and the value logs, a table made of each
// write-ahead log, and a MANIFEST of its own.
type shadow struct {
	source      *embedded.Folder
	dir         string
	scope       scope
	checksummed bool
	tables      pb.ManifestChangeSet
	lastID      uint64
}

// A scope says what goes into a shadow.
type scope int

const (
	committed   scope = iota // what Badger's recovery would keep
	salvageable              // all that can be read, whether the MANIFEST lists it or not
)

func (d *database) openShadow(scope scope) (err error) {
	s := &shadow{source: d.folder, scope: scope, checksummed: d.checksummed}
	if s.dir, err = os.MkdirTemp("", "ringshard-badger-"); err != nil {
		//nolint:errorlint // it must not pass for the bucket's error
		return fmt.Errorf("%w, or name a temporary folder in TMPDIR: %v", disk.ErrUnclean, err)
	}
	for _, step := range []func() error{s.addTables, s.addWriteAheadLogs, s.addValueLogs, s.writeManifest} {
		if err == nil {
			err = step()
		}
	}
	if err == nil {
		d.db, err = start(settings(s.dir, minMemTable).WithReadOnly(true))
	}
	if err != nil {
		return errors.Join(disk.Classify(err), os.RemoveAll(s.dir))
	}
	d.shadow = s.dir
	return nil
}

// tolerate returns err, unless this is a salvage and the file is beyond reading.
func (s *shadow) tolerate(err error) error {
	if s.scope == salvageable && (!disk.IsRefusal(err) || errors.Is(err, syscall.EIO)) {
		return nil
	}
	return err
}

func (s *shadow) addTables() error {
	listed, err := listTables(s.source.Dir())
	if err = s.tolerate(err); err != nil {
		return err
	}
	files, err := s.source.Numbered(".sst", 0)
	for _, file := range files {
		s.lastID = file.Number
		place, usable := listed[file.Number] // any other goes to level 0, where tables may overlap
		if s.scope == salvageable {
			_, err := readTable(s.source.Dir(), file.Number, options.NoVerification)
			if usable = err == nil; s.tolerate(err) != nil {
				return err
			}
		}
		if usable {
			s.list(file.Number, place.Level)
			err = cmp.Or(err, s.link(file.Name))
		}
	}
	return err
}

func (s *shadow) list(id uint64, level uint8) {
	s.tables.Changes = append(s.tables.Changes, &pb.ManifestChange{Id: id, Op: pb.ManifestChange_CREATE, Level: uint32(level)})
}

func (s *shadow) addWriteAheadLogs() error {
	files, err := s.source.Numbered(".mem", 0)
	for _, file := range files {
		log, err := readWriteAheadLog(s.source.Path(file.Name))
		if err = s.tolerate(err); err != nil {
			return err
		}
		entries := log.committed
		if s.scope == salvageable {
			// If the caller can tell that it is damaged, an entry had better hide the older value of its key.
			entries = append(entries, slices.DeleteFunc(log.rest, func(e entry) bool { return !e.sound && !s.checksummed })...)
		}
		if err := s.addTable(entries); err != nil {
			return err
		}
	}
	return err
}

func (s *shadow) addTable(entries []entry) error {
	if len(entries) == 0 {
		return nil
	}
	slices.Reverse(entries) // a value that was moved to another log is there twice, and the later one counts
	slices.SortStableFunc(entries, func(a, b entry) int { return y.CompareKeys(a.key, b.key) })
	b := table.NewTableBuilder(tableOptions())
	defer b.Close()
	for _, e := range slices.CompactFunc(entries, func(a, b entry) bool { return bytes.Equal(a.key, b.key) }) {
		b.Add(e.key, y.ValueStruct{Meta: e.flags, Value: e.value}, 0)
	}
	s.lastID++
	s.list(s.lastID, 0)
	return os.WriteFile(table.NewFilename(s.lastID, s.dir), b.Finish(), disk.FileMode)
}

func (s *shadow) addValueLogs() error {
	files, err := s.source.Numbered(".vlog", 0)
	for _, file := range files {
		header, err := readStart(s.source.Path(file.Name), logHeaderSize)
		switch {
		case err != nil || len(header) < logHeaderSize:
			err = s.tolerate(err)
		case binary.BigEndian.Uint64(header) == 0: // the ID of its key, which is none
			err = s.link(file.Name)
		default:
			err = s.copy(file.Name, func(log []byte) { clear(log[:8]) })
		}
		if err != nil {
			return err
		}
	}
	return err
}

// readStart returns the first n bytes of a file, or all of a shorter one.
func readStart(path string, n int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	start, err := io.ReadAll(io.LimitReader(f, n))
	return start, errors.Join(err, f.Close())
}

func (s *shadow) link(name string) error {
	if os.Symlink(s.source.Path(name), filepath.Join(s.dir, name)) == nil {
		return nil
	}
	return s.copy(name, func([]byte) {})
}

func (s *shadow) copy(name string, mend func([]byte)) error {
	data, err := os.ReadFile(s.source.Path(name))
	if err != nil {
		return err
	}
	mend(data)
	return os.WriteFile(filepath.Join(s.dir, name), data, disk.FileMode)
}

func (s *shadow) writeManifest() error {
	changes, err := proto.Marshal(&s.tables)
	if err != nil {
		return err
	}
	manifest := binary.BigEndian.AppendUint32([]byte("Bdgr\x00\x00\x00\x08"), uint32(len(changes))) // after its magic and version
	manifest = binary.BigEndian.AppendUint32(manifest, crc32.Checksum(changes, y.CastagnoliCrcTable))
	return os.WriteFile(filepath.Join(s.dir, badger.ManifestFilename), append(manifest, changes...), disk.FileMode)
}
