package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/unpack"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/home"
)

// open unpacks into scratch what needs it. It leaves the paths in own out of a folder.
func open(ctx context.Context, path string, o Options, scratch string, own []string) (source, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if o.Format == "" && home.BucketFile.MatchString(filepath.Base(path)) {
		return nil, errors.New("this is a bucket of a ringshard store: export that store, or salvage it")
	}
	f, format := sourceFile{path: path, name: filepath.Base(path)}, o.Format
	if !info.IsDir() {
		if f, err = f.unpacked(ctx, o, scratch); err != nil {
			return nil, err
		}
	}
	switch {
	case o.Member != "" && !f.member:
		return nil, errors.New("--member chooses one file of a zip or tar file, and this source is not read as one")
	case format == "" && info.IsDir():
		format, err = detectFolder(path)
	case format == "":
		format, err = f.detect(o)
	}
	if err = cmp.Or(err, o.checkFor(format)); err != nil {
		return nil, err
	}
	switch format {
	case "csv", "tsv":
		return openTable(f.path, o)
	case "jsonl":
		return openJSON(f.path, o)
	case "bolt":
		return &boltFile{path: f.path, bucket: o.Bucket}, nil
	case "badger":
		return newBadgerFolder(path), nil
	case "folder":
		if unpack.IsArchive(f.head) {
			return archiveFolder(f.path), nil
		}
		return &folder{path: path, skip: own}, nil
	}
	return nil, fmt.Errorf("unknown format %q: use one of %s", format, strings.Join(Formats, ", "))
}

// A sourceFile is the file that the user named, or a temporary one that was unpacked from it.
type sourceFile struct {
	path   string
	name   string // as the user would know it
	head   string // its first bytes
	member bool   // it came out of an archive
}

func readHead(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	head, err := io.ReadAll(io.LimitReader(f, 128<<10))
	return string(head), errors.Join(err, f.Close())
}

// unpacked returns the file inside any compression and archives. An archive
// that is to be read as a folder stays one.
func (f sourceFile) unpacked(ctx context.Context, o Options, scratch string) (_ sourceFile, err error) {
	spool := func(packed io.Reader) error {
		plain, err := unpack.Stream(packed)
		if err == nil {
			f.path, err = unpack.Spool(ctx, scratch, plain)
		}
		return err
	}
	for range unpack.MaxLayers + 1 {
		switch f.head, err = readHead(f.path); {
		case err != nil:
		case unpack.IsCompressed(f.head):
			var packed *os.File
			if packed, err = os.Open(f.path); err == nil {
				err = errors.Join(spool(packed), packed.Close())
			}
			f.name = compressedSuffix.ReplaceAllString(f.name, "")
		case unpack.IsArchive(f.head) && o.Format != "folder":
			if f.name = o.Member; f.name == "" || f.member {
				f.name, err = onlyMember(f.path)
			}
			if f.member = true; err == nil {
				err = unpack.ReadMember(f.path, f.name, spool)
			}
			f.name = compressedSuffix.ReplaceAllString(f.name, "")
		default:
			return f, nil
		}
		if err != nil {
			return f, err
		}
	}
	return f, unpack.ErrTooDeep
}

var compressedSuffix = regexp.MustCompile(`(?i)\.(gz|zstd?|bz2|xz|lz4)$`)

func onlyMember(archive string) (string, error) {
	contents, err := unpack.List(archive)
	has := func(names ...string) bool {
		return slices.ContainsFunc(contents.Names, func(name string) bool {
			return slices.Contains(names, name) || slices.Contains(names, filepath.Base(name))
		})
	}
	switch {
	case err != nil:
		return "", err
	case has("[Content_Types].xml", "META-INF/manifest.xml", "Index/Document.iwa"):
		return "", errors.New("this is a workbook or another office document: save the sheet as CSV")
	case has("MANIFEST", "CURRENT") && contents.Files > 1:
		return "", fmt.Errorf("%s, as the folder of a database such as Badger has: unpack it and import that folder or, to store its files as they are, use --format folder", contents)
	case contents.Files != 1:
		return "", fmt.Errorf("%s: choose one with --member or, to store each as a value, use --format folder", contents)
	}
	return contents.Names[0], nil
}

// detectFolder keeps a database's files from being stored as if they were its keys.
func detectFolder(path string) (string, error) {
	has := func(pattern string) bool { return len(filesLike(path, pattern)) > 0 }
	const asFiles = "or, to store its files as they are, use --format folder"
	switch {
	case has("MANIFEST") && has(journal.Names[0]):
		return "", errors.New("this is a ringshard store: export it and import that, or use backup and restore")
	case has("MANIFEST") && has(marker.BadgerFolder+"/"+journal.Names[0]):
		return "", errors.New("this is a database of package store/badger: have its program call DB.Backup, or use backup and restore")
	case has("marker.manifest.*"), has("CURRENT") && (has("LOCK") || has("MANIFEST-[0-9]*")):
		return "", errors.New("this looks like a Pebble, RocksDB or LevelDB folder, which import cannot read: write its keys as JSON Lines " + asFiles)
	case has("data.mdb"), has("PG_VERSION"), has("WiredTiger"), has("member/snap/db"):
		return "", errors.New("this looks like the folder of LMDB, PostgreSQL, MongoDB or etcd, which import cannot read: write its keys as JSON Lines " + asFiles)
	case has("MANIFEST") && (has("KEYREGISTRY") || has(badgerLogs) || has(badgerTables) || hasBadgerMagic(path)):
		return "badger", nil
	case has("KEYREGISTRY"), has(badgerLogs):
		return "", errors.New("this looks like part of a Badger database, without its MANIFEST: name the folder that has that " + asFiles)
	}
	return "folder", nil
}

// foreign lists the files that import cannot read, by their first bytes.
var foreign = []struct{ magic, advice string }{
	{"\xd0\xcf\x11\xe0", "this is a workbook: save the sheet as CSV"},
	{"ringshard backup ", "this is a backup: use restore"},
	{"ringshard bbolt marker ", "this is only the marker of a database of package store/bbolt: import a copy made by Tx.CopyFile"},
	{"SQLite format 3", "this is an SQLite database: export a table as CSV"},
	{"PGDMP\x01", "this is a PostgreSQL dump: restore it, and export a table as CSV"},
	{"REDIS00", "this is a Redis dump: write its keys as JSON Lines"},
	{"PAR1\x15", "this is a Parquet file: convert it to CSV or JSON Lines"},
	{"ARROW1\x00", "this is an Arrow file: convert it to CSV or JSON Lines"},
	{"Obj\x01", "this is an Avro file: convert it to CSV or JSON Lines"},
	{"%PDF-", "this is a PDF file: get its table as CSV"},
	{"{\\rtf", "this is rich text: save it as plain text"},
	{"Bdgr\x00", "this is the MANIFEST of a Badger database: name its folder"},
	{"7z\xbc\xaf\x27\x1c", "this is a compressed 7z archive: unpack it first"},
	{"Rar!\x1a\x07", "this is a compressed RAR archive: unpack it first"},
	{"\x1f\x9d", "this is compressed as a .Z file: pipe it in through gzip -dc"},
	{"\x5d\x00\x00", "this is compressed with lzma: pipe it in through xz -dc"},
	{"LZIP\x01", "this is compressed with lzip: pipe it in through lzip -dc"},
	{"\x89LZO", "this is compressed with lzop: pipe it in through lzop -dc"},
	{"\x02\x21\x4c\x18", "this is compressed in the legacy form of lz4: pipe it in through lz4 -dc"},
	{"\xff\x06\x00\x00sNaPpY", "this is compressed with Snappy: unpack it first"},
}

var (
	// A table may start with a bracket too, as in {GUID} or [Name].
	startsAsJSON   = regexp.MustCompile("^(\\s*(```|//|#).*\n)*[\\s\x1e]*(\\[\\s*([\"\\[{]|\\]\\s*$)|\\{\\s*([\"'}]|\\w+\\s*:))")
	startsAsMarkup = regexp.MustCompile(`(?i)^\s*<(\?xml|!doctype|html|table)`)
)

// detect goes by content, since files are often misnamed.
func (f sourceFile) detect(o Options) (string, error) {
	for _, kind := range foreign {
		if strings.HasPrefix(f.head, kind.magic) {
			return "", errors.New(kind.advice)
		}
	}
	// What is left of UTF-16 or UTF-32 after this is enough to tell.
	text := strings.TrimPrefix(strings.ReplaceAll(strings.ToValidUTF8(f.head, ""), "\x00", ""), byteOrderMark)
	switch extension := strings.ToLower(filepath.Ext(f.name)); {
	case isBolt(f.head):
		return "bolt", nil
	case isBadgerBackup(f.head):
		return "", errors.New("this looks like a Badger backup: load it into a folder with 'badger restore', and import that")
	case startsAsMarkup.MatchString(text):
		return "", errors.New("this is XML or HTML: convert it to JSON Lines or, if a spreadsheet opens it, save the sheet as CSV")
	case extension == ".jsonl", extension == ".ndjson", extension == ".json":
		return "jsonl", nil
	case o.Table != TableOptions{}:
		return "csv", nil
	case startsAsJSON.MatchString(text), f.head == "" && len(o.Key) == 0: // the export of an empty store is empty
		return "jsonl", nil
	}
	return "csv", nil
}
