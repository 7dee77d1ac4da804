package pebble

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// checkRecovery returns an error if Pebble's recovery would leave out a commit that was
// acknowledged. Pebble takes damage to its manifest or its last log for a torn write,
// and then deletes the rest of the log and every table that it has not heard of.
func checkRecovery(folder *embedded.Folder) error {
	m, err := readManifest(folder)
	if err != nil {
		return err
	}
	logs, err := folder.Numbered(".log", m.firstLog)
	if err != nil {
		return err
	}
	next, firstLogged := max(m.lastSequence+1, firstSequence), ^uint64(0)
	for _, log := range logs {
		data, err := os.ReadFile(folder.Path(log.Name))
		if err != nil {
			return err
		}
		for r := range logRecords(data, uint32(log.Number)) {
			header, ok := batchrepr.ReadHeader(r.data)
			switch sequence := uint64(header.SeqNum); {
			case !ok || !r.sound:
			case r.afterDamage:
				return fmt.Errorf("the log %s fails a checksum before its end", log.Name)
			case sequence > next:
				return fmt.Errorf("writes %d to %d are in no log, and Pebble's manifest does not know of them", next, sequence-1)
			default:
				next, firstLogged = max(next, sequence+uint64(header.Count)), min(firstLogged, sequence)
			}
		}
	}
	if err := embedded.CheckWatermark(folder, next-1); err != nil {
		return err
	}
	return checkUnlisted(folder, m.nextFile, func(w write) bool {
		if w.ingested { // by the commit that a kill cut short, unless another lies between
			return w.sequence <= next
		}
		return firstLogged <= w.sequence && w.sequence < next
	})
}

// firstSequence is the number that Pebble gives the first write.
const firstSequence = 10

// checkUnlisted looks at the tables that are newer than the manifest's last edit. A kill
// during a flush or a compaction leaves such tables, but their writes are elsewhere too.
// Spare says whether the table of a write that is newer than all listed ones can go.
func checkUnlisted(folder *embedded.Folder, nextFile uint64, spare func(write) bool) error {
	unlisted, err := folder.Numbered(".sst", nextFile)
	if err != nil || len(unlisted) == 0 {
		return err
	}
	listed, err := newestListed(folder)
	if err != nil {
		return err
	}
	for _, table := range unlisted {
		var newest write
		err := readTable(folder.Path(table.Name), func(w write) error {
			if w.sequence > newest.sequence {
				newest = write{sequence: w.sequence, ingested: w.ingested}
			}
			return nil
		})
		if disk.IsRefusal(err) { // any other error means that it was not finished
			return err
		}
		if newest.sequence > listed && !spare(newest) {
			return fmt.Errorf("the manifest of Pebble does not list %s, whose writes are nowhere else", table.Name)
		}
	}
	return nil
}

// newestListed returns the highest sequence number in the tables that the manifest lists.
func newestListed(folder *embedded.Folder) (newest uint64, err error) {
	files := newFileSystem(folder, true)
	db, err := start(files, settings(backend.Config{ReadOnly: true}, files))
	if err != nil {
		return 0, err
	}
	levels, err := db.SSTables()
	for _, table := range slices.Concat(levels...) {
		newest = max(newest, uint64(table.LargestSeqNum))
	}
	return newest, errors.Join(err, db.Close())
}

// A manifest is the counters that the edits of Pebble's manifest leave.
type manifest struct {
	firstLog     uint64 // earlier logs are flushed
	nextFile     uint64
	lastSequence uint64
}

// readManifest returns, even with an error, what the edits before the damage say.
func readManifest(folder *embedded.Folder) (m manifest, err error) {
	found, err := pebble.Peek(folder.Dir(), vfs.Default)
	if err != nil {
		return m, err
	}
	if !found.Exists {
		return m, errors.New("the marker that names Pebble's manifest is missing")
	}
	data, err := os.ReadFile(found.ManifestFilename)
	if err != nil {
		return m, err
	}
	sound := 0
	for r := range logRecords(data, 0) {
		if r.sound && r.afterDamage {
			return m, fmt.Errorf("%s fails a checksum before its end", filepath.Base(found.ManifestFilename))
		} else if r.sound {
			m.apply(r.data)
			sound = r.end
		}
	}
	if m.nextFile == 0 {
		return m, fmt.Errorf("%s holds no edit", filepath.Base(found.ManifestFilename))
	}
	// The counters cannot show that the last edit is lost: that of a compaction
	// also counts a flush or an ingestion that is under way.
	number, _ := manifestNumber(found.ManifestFilename)
	return m, embedded.CheckManifestMark(folder, number, int64(sound))
}

// apply reads the counters, which come first in an edit. Each is a tag and a number.
func (m *manifest) apply(edit []byte) {
	const comparer, firstLog, nextFile, lastSequence = 1, 2, 3, 4
	for len(edit) > 0 {
		tag := edit[0]
		value, n := binary.Uvarint(edit[1:])
		edit = edit[1+max(n, 0):]
		switch tag {
		case comparer: // the number is the length of its name
			edit = edit[min(value, uint64(len(edit))):]
		case firstLog:
			m.firstLog = value
		case nextFile:
			m.nextFile = value
		case lastSequence:
			m.lastSequence = value
		default:
			return
		}
	}
}
