// Package transfer imports data into a store from the files that people have, and exports it.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/store"
)

// Options say how to read a source. The command line has a flag for each, and
// messages name those.
type Options struct {
	Format     string   // one of Formats, or "" to detect it
	Key, Value string   // columns, or fields
	Bucket     []string // a bbolt bucket and those that it is nested in, outermost first
	Prefix     string   // goes before each key
	Encoding   string
	Delimiter  rune
	HeaderLine int
	NoQuotes   bool // quotation marks in a table are plain text
	KeepHeader bool // a row as JSON spells its fields as the header does
	// Progress, if set, is called as entries are stored.
	Progress func(done, total int64)
}

// Formats lists the kinds of source.
var Formats = []string{"csv", "tsv", "jsonl", "bolt", "badger", "folder"}

// A Report says what an import did.
type Report struct {
	Entries int64 `json:"entries"`
	// Repeated counts entries whose key an earlier one had. The last is kept.
	Repeated int64 `json:"repeated"`
	// Replaced counts keys that the store had already.
	Replaced int64 `json:"replaced"`
	// Notes tell what was assumed, or left out.
	Notes []string `json:"notes"`
}

// A visitor takes an entry. The bytes are valid only during the call. Line is 0
// in a source without lines.
type visitor func(key, value []byte, line int) error

// A source can be read more than once.
type source interface {
	each(visit visitor) error
	// notes is called after each.
	notes() []string
}

// Import reads all of a source to check it, and then again to store it. So a bad
// entry leaves the store as it was. The source is only read.
func Import(ctx context.Context, s *store.Store, path string, o Options) (report Report, err error) {
	before, err := s.Stats(ctx)
	if err != nil {
		return report, err
	}
	own := []string{before.Location}
	for _, b := range before.Buckets {
		own = append(own, b.Location)
	}
	from, err := open(path, o, own)
	if err == nil {
		report, err = check(ctx, from, o.Prefix, before)
	}
	if err != nil {
		return Report{}, fmt.Errorf("%w (nothing was imported)", err)
	}
	stored, err := s.Load(ctx, func(yield func(store.Entry, error) bool) {
		var done int64
		err := from.each(func(key, value []byte, _ int) error {
			if !yield(store.Entry{Key: append([]byte(o.Prefix), key...), Value: value}, ctx.Err()) {
				return errEnough
			}
			if done++; o.Progress != nil {
				o.Progress(done, report.Entries)
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			yield(store.Entry{}, err)
		}
	})
	if err == nil && stored != report.Entries {
		err = errors.New("the source changed while it was read")
	}
	if err != nil {
		return Report{}, fmt.Errorf("%w (%d of %d entries were imported; importing again is harmless)", err, stored, report.Entries)
	}
	after, err := s.Stats(ctx)
	report.Replaced = report.Entries - report.Repeated - (after.Keys - before.Keys)
	return report, err
}

func check(ctx context.Context, from source, prefix string, limits store.Stats) (report Report, err error) {
	var seen repeats
	defer func() { err = errors.Join(err, seen.close()) }()
	err = from.each(func(key, value []byte, line int) error {
		var problem error
		switch size := len(prefix) + len(key); {
		case len(key) == 0:
			problem = errors.New("the key is empty: fill it in, or remove the entry")
		case size > limits.MaxKeySize:
			problem = fmt.Errorf("%w: a key of %d bytes; this store takes up to %d", store.ErrTooLarge, size, limits.MaxKeySize)
		case len(value) > limits.MaxValueSize:
			problem = fmt.Errorf("%w: a value of %d bytes; this store takes up to %d", store.ErrTooLarge, len(value), limits.MaxValueSize)
		default:
			report.Entries++
			return errors.Join(ctx.Err(), seen.add(key, line))
		}
		if line == 0 {
			return fmt.Errorf("key %.100q: %w", key, problem)
		}
		return atLine(line, problem)
	})
	if err != nil {
		return report, err
	}
	report.Notes = append([]string{}, from.notes()...)
	var first repeat
	if report.Repeated, first, err = seen.count(); first.line != 0 {
		report.Notes = append(report.Notes, fmt.Sprintf("line %d is the first to repeat a key, that of line %d", first.line, first.earlier))
	}
	return report, err
}

func atLine(line int, err error) error { return fmt.Errorf("line %d: %w", line, err) }

// open leaves the paths in own, which are the store's, out of a folder.
func open(path string, o Options, own []string) (source, error) {
	format, err := detect(path, o)
	if err != nil {
		return nil, err
	}
	table, text := format == "csv" || format == "tsv", format == "csv" || format == "tsv" || format == "jsonl"
	switch {
	case !text && (o.Key != "" || o.Value != "" || o.Encoding != ""):
		return nil, fmt.Errorf("--key, --value and --encoding are for text files, and this source is %s", format)
	case !table && (o.Delimiter != 0 || o.HeaderLine != 0 || o.NoQuotes || o.KeepHeader):
		return nil, fmt.Errorf("--delimiter, --header-line, --no-quotes and --keep-header are for tables, and this source is %s", format)
	case format != "bolt" && len(o.Bucket) > 0:
		return nil, fmt.Errorf("--bucket is for bbolt files, and this source is %s", format)
	}
	switch format {
	case "csv", "tsv":
		return openTable(path, o)
	case "jsonl":
		return openLines(path, o)
	case "bolt":
		return &boltFile{path: path, bucket: o.Bucket}, nil
	case "badger":
		return &badgerFolder{path: path}, nil
	case "folder":
		return &folder{path: path, skip: own}, nil
	}
	return nil, fmt.Errorf("unknown format %q: use one of %s", format, strings.Join(Formats, ", "))
}

// detect goes by content, since files are often misnamed.
func detect(path string, o Options) (string, error) {
	info, err := os.Stat(path)
	exists := func(name string) bool { _, err := os.Stat(filepath.Join(path, name)); return err == nil }
	markers, _ := fs.Glob(os.DirFS(path), "marker.manifest.*") // the pattern is valid
	switch {
	case err != nil:
		return "", err
	case o.Format != "":
		return o.Format, nil
	case home.BucketFile.MatchString(filepath.Base(path)):
		return "", errors.New("this is a bucket of a ringshard store: export that store, or salvage it")
	case info.IsDir() && (exists("LOCK") && exists("CURRENT") || len(markers) > 0):
		return "", errors.New("this looks like a Pebble, RocksDB or LevelDB folder, which import cannot read: write its keys as JSON Lines or, to store its files as they are, use --format folder")
	case info.IsDir() && exists("MANIFEST") && exists("KEYREGISTRY"):
		return "badger", nil
	case info.IsDir() && exists("MANIFEST") && exists("journal-0"):
		return "", errors.New("this is a ringshard store: export it and import that, or use backup and restore")
	case info.IsDir():
		return "folder", nil
	}
	head, err := readHead(path)
	if err != nil {
		return "", err
	}
	for magic, advice := range map[string]string{
		"PK\x03\x04":        "this is a zip file or a workbook: unpack it, or save the sheet as CSV",
		"\xd0\xcf\x11\xe0":  "this is a workbook: save the sheet as CSV",
		"\x1f\x8b":          "this is a gzip file: unpack it, or pipe it in with - as the source",
		"ringshard backup ": "this is a backup: use restore",
		"SQLite format 3":   "this is an SQLite database: export a table as CSV",
	} {
		if strings.HasPrefix(head, magic) {
			return "", errors.New(advice)
		}
	}
	text := strings.TrimLeft(strings.ToValidUTF8(head, ""), "\ufeff\x00 \t\r\n") // as UTF-16 too
	switch extension := strings.ToLower(filepath.Ext(path)); {
	case len(head) >= 20 && (head[16:20] == "\xed\xda\x0c\xed" || head[16:20] == "\xed\x0c\xda\xed"):
		return "bolt", nil
	case extension == ".jsonl", extension == ".ndjson", extension == ".json", strings.HasPrefix(text, "{"):
		return "jsonl", nil
	case head == "" && o.Key == "": // the export of an empty store
		return "jsonl", nil
	}
	return "csv", nil
}
