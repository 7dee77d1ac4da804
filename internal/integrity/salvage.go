package integrity

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/shard"
)

// A Salvager holds what can be opened of a damaged store's buckets. It only reads.
type Salvager struct {
	config   buckets.Config
	manifest *manifest.Manifest
	buckets  map[int]*bucket.Bucket
	routing  *layout.Routing // nil without a manifest
	found    func(Finding)
}

// OpenSalvager opens the buckets of m or, if that is nil, those that it finds in the
// home and in folders. It passes on what is wrong with them.
func OpenSalvager(ctx context.Context, config buckets.Config, m *manifest.Manifest, folders []string, found func(Finding)) (_ *Salvager, err error) {
	guessed := m == nil
	if guessed {
		if m, err = discover(config, folders); err != nil {
			return nil, err
		}
	}
	if err := config.FollowServers(ctx, m); err != nil {
		return nil, err
	}
	m = config.FindMoved(ctx, m)
	s := &Salvager{config: config, manifest: m, buckets: map[int]*bucket.Bucket{}, found: found}
	for _, entry := range m.Buckets {
		if entry.Commit == 0 || !slices.Contains(m.InUse(), entry.Serial) {
			continue
		}
		if err := s.open(ctx, entry, guessed); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	if !guessed {
		s.routing = m.Routing(buckets.Cursors(m, s.buckets))
	}
	return s, nil
}

// discover makes up a manifest from the names of the buckets in some folders.
func discover(config buckets.Config, folders []string) (*manifest.Manifest, error) {
	stored, err := config.Places.Stored(folders)
	if err != nil {
		return nil, err
	}
	m := &manifest.Manifest{Generation: 1<<64 - 1}
	for _, at := range slices.Compact(slices.Sorted(slices.Values(append(stored, "")))) {
		entries, _ := os.ReadDir(config.Places.Resolve(at)) // it may be a server, or only meant for the new store
		for _, file := range entries {
			match := home.BucketFile.FindStringSubmatch(file.Name())
			if match == nil {
				continue
			}
			var id manifest.ID
			serial, err := strconv.Atoi(match[2])
			if err != nil || id.UnmarshalText([]byte(match[1]+strings.Repeat("0", 24))) != nil {
				continue
			}
			if len(m.Buckets) == 0 {
				m.Shape.ID = id
			}
			if id == m.Shape.ID {
				m.Buckets = append(m.Buckets, manifest.Bucket{Serial: serial, ID: serial, Engine: match[3], Place: at, Commit: 1})
				m.Layout.Buckets = append(m.Layout.Buckets, serial)
			} else if m.Buckets[0].Place != "" || at == "" {
				return nil, errors.New("the manifest is lost, and there are buckets of several stores: put the one store's in a folder of their own")
			}
		}
	}
	if len(m.Buckets) == 0 {
		return nil, fmt.Errorf("%s: the manifest is lost and no bucket was found; give the folders that hold them as locations", backend.ErrCorrupt)
	}
	slices.SortFunc(m.Buckets, func(a, b manifest.Bucket) int { return a.Serial - b.Serial })
	return m, nil
}

// open fails only for reasons other than damage, such as an engine that is not linked.
func (s *Salvager) open(ctx context.Context, entry manifest.Bucket, guessed bool) error {
	driver, location, err := s.config.Driver(s.manifest, entry)
	if err != nil {
		return err
	}
	report := func(format string, args ...any) {
		s.found(Finding{Unreadable, entry.ID, location, nil, fmt.Sprintf(format, args...)})
	}
	config := s.config.BackendConfig(s.manifest, true)
	config.Salvage = true
	opened, err := driver.Open(ctx, s.config.Places.Unlock(location), config)
	b := bucket.New(opened, entry.ID, location)
	if errors.Is(err, backend.ErrCorrupt) || errors.Is(err, backend.ErrNotExist) || errors.Is(err, syscall.EIO) {
		report("all of it is lost: %v", err)
		return nil
	} else if err != nil {
		return b.Wrap(err)
	}
	if err := b.Refresh(ctx); err != nil {
		report("what it should hold is unknown: %v", errors.Unwrap(err))
	} else {
		meta, shape := b.Meta(), &s.manifest.Shape
		if guessed && bytes.Equal(meta.Store[:4], shape.ID[:4]) {
			shape.ID, shape.Records = meta.Store, meta.Records
		}
		if meta.Store != shape.ID {
			report("all of it is lost: another store's bucket is in its place")
			return b.Close()
		}
		if swapped := s.manifest.Bucket(int(meta.Serial)); swapped != nil {
			entry = *swapped
		}
		if err := buckets.Check(s.manifest, b, entry); err != nil {
			report("%v", errors.Unwrap(err))
		}
	}
	if s.buckets[entry.Serial] != nil {
		report("all of it is lost: a second copy of another bucket is in its place")
		return b.Close()
	}
	s.buckets[entry.Serial] = b
	return nil
}

// Manifest returns the store's manifest, or the little that is known without one.
func (s *Salvager) Manifest() *manifest.Manifest { return s.manifest }

// Close closes the buckets.
func (s *Salvager) Close() error { return buckets.CloseAll(s.buckets) }

// Each visits every intact record. Of two copies it takes the one in the right bucket.
func (s *Salvager) Each(ctx context.Context, visit func(backend.Op) error) error {
	for _, serial := range slices.Sorted(maps.Keys(s.buckets)) {
		d := &bucketSalvage{Salvager: s, serial: serial, bucket: s.buckets[serial], visit: visit}
		if err := d.all(ctx); err != nil {
			return err
		}
		if tally := d.bucket.Meta().Tally; tally.Keys > d.held.Keys {
			d.report(BadTally, nil, fmt.Sprintf("%d of its %d keys are lost", tally.Keys-d.held.Keys, tally.Keys))
		}
	}
	return nil
}

// A bucketSalvage reads one bucket, around the parts that cannot be read.
type bucketSalvage struct {
	*Salvager
	serial  int
	bucket  *bucket.Bucket
	visit   func(backend.Op) error
	held    record.Tally
	damaged []byte // the last damaged key, which a scan may give twice
}

func (d *bucketSalvage) report(kind string, key []byte, detail string) {
	d.found(Finding{kind, d.bucket.ID, d.bucket.Location, bytes.Clone(key), detail})
}

func (d *bucketSalvage) all(ctx context.Context) error {
	for rest := (backend.Range{}); ; {
		broken, err := d.scan(ctx, &rest)
		if err != nil || broken == nil {
			return err
		}
		label := record.Label(rest.Start)
		d.report(Unreadable, nil, fmt.Sprintf("a part from label %d on cannot be read: %v", label, errors.Unwrap(broken)))
		// Find a later label at which reading works, and read back from there to the damage.
		var anchor []byte
		for tries, step := 0, shard.Label(1); anchor == nil && label < record.EndLabel/2; tries++ {
			if label += step; tries > manifest.MaxTokens {
				step *= 2
			}
			if d.bucket.Scan(ctx, backend.Range{Start: record.Key(label, nil)}, func(_, _ []byte) bool { return false }) == nil {
				anchor = record.Key(label, nil)
			}
		}
		if _, err := d.scan(ctx, &backend.Range{Start: rest.Start, End: anchor, Reverse: true}); err != nil || anchor == nil {
			return err
		}
		rest.Start = anchor
	}
}

// scan copies a range, which it shrinks as it goes. Broken says why it could not finish.
func (d *bucketSalvage) scan(ctx context.Context, rest *backend.Range) (broken, err error) {
	for more := true; more && broken == nil; {
		var ops []backend.Op
		size := 0
		broken = d.bucket.Scan(ctx, *rest, func(key, value []byte) bool {
			if record.Intact(key, value) {
				ops, size = append(ops, backend.Op{Key: bytes.Clone(key), Value: bytes.Clone(value)}), size+len(key)+len(value)
			} else if !bytes.Equal(key, d.damaged) {
				d.damaged = bytes.Clone(key)
				d.report(BadChecksum, key, "fails its checksum")
			}
			return size < 1<<20
		})
		if more = size >= 1<<20; len(ops) > 0 {
			*rest = rest.After(ops[len(ops)-1].Key)
		}
		for _, op := range ops {
			if d.held = d.held.Plus(record.TallyOf(op.Key, op.Value)); d.wanted(ctx, op.Key) {
				if err := d.visit(op); err != nil {
					return nil, err
				}
			}
		}
	}
	if errors.Is(broken, backend.ErrUnavailable) {
		return nil, broken
	}
	return broken, ctx.Err()
}

func (d *bucketSalvage) wanted(ctx context.Context, key []byte) bool {
	if d.routing == nil || d.routing.Bucket(key) == d.serial {
		return true
	}
	right := d.buckets[d.routing.Bucket(key)]
	if right == nil {
		return true
	}
	_, err := right.Get(ctx, key)
	if errors.Is(err, backend.ErrNotFound) {
		d.report(Misplaced, key, "was in the wrong bucket, and is copied; it may be a key that was deleted")
	}
	return err != nil
}
