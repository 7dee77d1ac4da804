package transfer_test

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4"
	"go.etcd.io/bbolt"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"pgregory.net/rapid"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

type (
	contents     = map[string]string
	tableOptions = transfer.TableOptions
)

func file(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	assert.Is(t, os.WriteFile(path, []byte(text), 0o600), nil)
	return path
}

func snapshot(t *testing.T, root string) contents {
	t.Helper()
	files := contents{}
	assert.Is(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files[path] = string(assert.Must(os.ReadFile(path))(t))
		}
		return err
	}), nil)
	return files
}

func newStore(t *testing.T) *store.Store {
	t.Helper()
	return assert.Must(store.Open(t.Context(), t.TempDir(), &store.Options{Engine: "memory", Buckets: 1, Tokens: 1}))(t)
}

// imported returns what an import leaves in a new store. It checks that the source stays as it was.
func imported(t *testing.T, path string, o transfer.Options) (contents, transfer.Report, error) {
	t.Helper()
	s := newStore(t)
	before := snapshot(t, path)
	report, failure := transfer.Import(t.Context(), s, path, o)
	assert.Equal(t, maps.Equal(before, snapshot(t, path)), true)
	got := contents{}
	for e, err := range s.Scan(t.Context(), store.Range{}) {
		assert.Is(t, err, nil)
		got[string(e.Key)] = string(e.Value)
	}
	assert.Is(t, s.Close(), nil)
	return got, report, failure
}

func gives(t *testing.T, path string, o transfer.Options, want contents) transfer.Report {
	t.Helper()
	got, report, err := imported(t, path, o)
	if assert.Is(t, err, nil); !maps.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
	return report
}

// notes ends the test unless the report's notes have all of texts.
func notes(t *testing.T, report transfer.Report, texts ...string) {
	t.Helper()
	assert.Says(t, errors.New(strings.Join(report.Notes, "\n")), texts...)
}

func refused(t *testing.T, path string, o transfer.Options, texts ...string) {
	t.Helper()
	got, _, err := imported(t, path, o)
	assert.Says(t, err, texts...)
	assert.Equal(t, len(got), 0)
}

func encode(t *testing.T, e encoding.Encoding, text string) string {
	t.Helper()
	return assert.Must(e.NewEncoder().String(text))(t)
}

func TestATableAsPeopleSaveItGivesTheSameStore(t *testing.T) {
	const header, body = "user_id,name,note\n", "007,José Núñez,\"€5\nor 1e3\"\n8,,\"say \"\"<hi>\"\"\"\n"
	const clean = header + body
	for name, text := range map[string]string{
		"clean":            clean,
		"byte-order mark":  "\ufeff" + clean,
		"UTF-16":           encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), strings.ReplaceAll(clean, ",", "\t")),
		"UTF-16 unmarked":  encode(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"Windows-1252":     encode(t, charmap.Windows1252, clean),
		"semicolons":       strings.ReplaceAll(clean, ",", ";"),
		"hint":             "sep=:\n" + strings.ReplaceAll(clean, ",", ":"),
		"padded":           strings.ReplaceAll(clean, ",", ", "),
		"CRLF":             strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(clean, "\n", "\r"),
		"title":            "The 5\" list, by \"user\n\nuser_id,all\n,,\n" + clean,
		"blank rows":       header + "\n  \n,,\n" + body + ",,\n\n",
		"header spelling":  " User ID ,NAME ,Note\u00a0\n" + body,
		"trailing columns": "user_id,name,note,\n" + strings.ReplaceAll(body, "\"\n", "\",\n"),
		"UTF-32":           encode(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
		"CR CR LF":         strings.ReplaceAll(strings.ReplaceAll(clean, "\"\n", "\"\r\r\n"), "note\n", "note\r\r\n"),
		"end mark of DOS":  clean + "\x1a",
		"padded rows":      header + strings.ReplaceAll(body, ",", ", "),
		"padded quotes":    strings.ReplaceAll(clean, ",\"", ", \""),
		"lined up":         strings.ReplaceAll(header, ",", " | ") + "---+---+---\n" + strings.ReplaceAll(body, ",", "  | "),
		"rule":             header + "--,--,--\n" + body,
		"code block":       "```csv\n" + clean + "```\n",
		"joined":           header + strings.Replace(body, "8,", "\ufeff\"User ID\",name,note\n8,", 1),
		"gzip":             gzipped(t, clean),
		"zip in gzip":      gzipped(t, zipped(t, "in/users.csv", clean)),
		"no last line end": strings.TrimSuffix(clean, "\n"),
	} {
		t.Run(name, func(t *testing.T) {
			path := file(t, "users.txt", text)
			gives(t, path, transfer.Options{Key: []string{"user_id"}}, contents{
				"007": `{"user_id":"007","name":"José Núñez","note":"€5\nor 1e3"}`,
				"8":   `{"user_id":"8","name":"","note":"say \"<hi>\""}`,
			})
			gives(t, path, transfer.Options{Key: []string{"User ID"}, Value: "name", Prefix: "u/"}, contents{"u/007": "José Núñez", "u/8": ""})
		})
	}
}

func TestABadTableIsRefusedWithItsCause(t *testing.T) {
	o := transfer.Options{Key: []string{"id"}, Value: "v"}
	for text, says := range map[string][]string{
		"":                                 {"empty"},
		"ident,v\n1,a\n":                   {`"id"`, `"ident"`, "--key"},
		"id,w\n1,a\n":                      {`"w"`, "--value"},
		"id,v,id\n1,a,2\n":                 {"more than one"},
		"t\n\nid,v\n1,\"a\nb\"\n2\n":       {"line 6", "1 cells"},
		"id,v\n1,a\n2,b,c\n":               {"line 3", "3 cells"},
		"id,v\n1,a\n,b\n":                  {"line 3", "key is empty"},
		"id,v\n1,\"a\n2,b\n":               {"line 2", "quotation"},
		"id,v\n1,\"5\" disk\n":             {"line 2", "--no-quotes"},
		"id,v\n1,a\nv,id\nb,2\n":           {"line 3", "another order"},
		"'id','v'\n'1','a'\n":              {"--quote"},
		"\xff\xfei\x00\n\x00\x00\xd8i\x00": {"line 2", "not text"},
		"\x89PNG\r\n\x1a\n\x00\x00\x00":    {"not text"},
		"id,v\n1,a\r2,b\n":                 {"line 2", "CR alone"},
		"[[1,2]]":                          {"not a JSON object"},
		"id,v" + strings.Repeat(",", 100_000) + "x\n": {"line 1", "100000"},
		"<html><table>":      {"HTML"},
		"7z\xbc\xaf\x27\x1c": {"unpack"},
		"\x20\x00\x00\x00\x00\x00\x00\x00\x0a\x1e\x0a": {"badger restore"},
		"id,v,x;id;v\n":        {"--delimiter"},
		"id,v\n1,é\n2,\xe9\n":  {"line 3", "--encoding"},
		"\ufeffid,v\n1,\xe9\n": {"line 2", "--encoding"},
		"\xff\xfei\x00d":       {"cut short"},
		"PK\x03\x04":           {"save the sheet as CSV"},

		"id,v\n" + strings.Repeat("k", store.MaxKeySize+1) + ",a\n": {"line 2", "too large"},
	} {
		refused(t, file(t, "bad.csv", text), o, says...)
	}
}

func TestACodePageThatCannotBeToldMustBeNamed(t *testing.T) {
	for text, e := range map[string]encoding.Encoding{
		"Привет": charmap.Windows1251, "Wałęsa": charmap.Windows1250, "Dvořák": charmap.Windows1250,
		"Ελλάδα": charmap.Windows1253, "Işık": charmap.Windows1254, "数据库": simplifiedchinese.GBK,
	} {
		path, o := file(t, "a.csv", encode(t, e, "id,v\n1,"+text+"\n")), transfer.Options{Key: []string{"id"}, Value: "v"}
		refused(t, path, o, "line 2", "--encoding")
		o.Encoding = strings.ReplaceAll(e.(interface{ String() string }).String(), " ", "-")
		gives(t, path, o, contents{"1": text})
	}
}

func TestCellsStayAsTheyAre(t *testing.T) {
	o := transfer.Options{Key: []string{"id"}, Value: "v"}
	gives(t, file(t, "a.tsv", "id\tx\tv\n1\t\t5\" disk\n2\t\t\"b\"\n"), o, contents{"1": `5" disk`, "2": `"b"`})
	gives(t, file(t, "a.csv", "id,v\n 1, a \nid,=1+1\n"), o, contents{" 1": " a ", "id": "=1+1"})
	gives(t, file(t, "a.csv", "id\n1\n"), transfer.Options{Key: []string{"id"}}, contents{"1": `{"id":"1"}`})
	gives(t, file(t, "a.csv", "ID,\n1,x\n"), transfer.Options{Key: []string{"id"}, Table: tableOptions{KeepHeader: true}}, contents{"1": `{"ID":"1","column 2":"x"}`})
}

func TestNoRowIsMistakenForTheHeader(t *testing.T) {
	o := transfer.Options{Key: []string{"id"}, Value: "v"}
	gives(t, file(t, "a.csv", "id;v\na;1\nb;x, id, v, y\n"), o, contents{"a": "1", "b": "x, id, v, y"})
	gives(t, file(t, "a.csv", "By,id,v,\nv,x,y,id\n1,,,a\n"), o, contents{"a": "1"})
	gives(t, file(t, "a.csv", "id,v\ra,\"1\n2\"\r\nb,3\r\n"), o, contents{"a": "1\n2", "b": "3"})
	gives(t, file(t, "a.csv", "id,v,\"x, y, z\"\na,1,\"x, y, z\"\nb,  2,\n"), o, contents{"a": "1", "b": "  2"})
	for text, line := range map[string]int{"id,v,\na,1,\nID,V,remark\n": 1, "Sorted by,id,v\n\nid,v,x\na,1,\nID,V,\n": 3} {
		path := file(t, "a.csv", text)
		refused(t, path, o, "line 1", "line 3", "--header-line")
		gives(t, path, transfer.Options{Key: []string{"id"}, Value: "v", Table: tableOptions{HeaderLine: line}}, contents{"a": "1", "ID": "V"})
	}
}

func TestRepeatedKeysAreCounted(t *testing.T) {
	report := gives(t, file(t, "a.csv", "id,v\na,1\nb,2\nb,3\na,4\na,5\n"), transfer.Options{Key: []string{"id"}, Value: "v"}, contents{"a": "5", "b": "3"})
	assert.Equal(t, [3]int64{report.Entries, report.Repeated, report.Replaced}, [3]int64{5, 3, 0})
	assert.Equal(t, report.Notes[0], "line 4 is the first to repeat a key, that of line 3")
}

func TestJSONLinesKeepTheirText(t *testing.T) {
	path := file(t, "a.txt", "\ufeff{\"id\": 12345678901234567890, \"v\": {\"a\": 1.50}}\r\n\r\n{\"id\":\"007\",\"v\":\"é\"}")
	gives(t, path, transfer.Options{Key: []string{"id"}, Value: "v"}, contents{"12345678901234567890": `{"a": 1.50}`, "007": "é"})
	gives(t, path, transfer.Options{Key: []string{"id"}}, contents{"12345678901234567890": `{"id": 12345678901234567890, "v": {"a": 1.50}}`, "007": `{"id":"007","v":"é"}`})
	for line, says := range map[string]string{
		`{"key":"b"`: "JSON object", `[1]`: "not a JSON object", `{"key":"b","value":1,"value":2}`: "twice", `[{"key":"b","value":1},`: "never closed", `{"id":1}`: "--key", `{"key":null,"value":1}`: "no key", `{"key":"b"}`: "--value",
		`{"key":"\ud800","value":""}`: "surrogate", `{"key_base64":"?","value":""}`: "base64", `null`: "--key",
	} {
		refused(t, file(t, "a.jsonl", `{"key":"a","value":"1"}`+"\n"+line), transfer.Options{}, "line 2", says)
	}
}

func TestAnyBytesSurviveAnExport(t *testing.T) {
	text := rapid.OneOf(rapid.String(), rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }))
	want := rapid.MapOfN(text.Filter(func(s string) bool { return s != "" }), text, 500, 500).Example(1)
	gives(t, file(t, "export", exported(t, want)), transfer.Options{}, want)
}

func TestABoltFileGivesAChosenBucket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "app.db")
	db := assert.Must(bbolt.Open(path, 0o600, nil))(t)
	assert.Is(t, db.Update(func(tx *bbolt.Tx) error {
		users, other := assert.Must(tx.CreateBucket([]byte("users")))(t), assert.Must(tx.CreateBucket([]byte("a/b")))(t)
		old := assert.Must(users.CreateBucket([]byte("old")))(t)
		return errors.Join(users.Put([]byte("ann"), nil), old.Put([]byte("bo"), []byte("\x00")), other.Put([]byte("k"), []byte("v")))
	}), nil)
	refused(t, path, transfer.Options{}, "open in another process")
	assert.Is(t, db.Close(), nil)
	refused(t, path, transfer.Options{}, `"users"`, "--bucket")
	refused(t, path, transfer.Options{Bucket: []string{"users/new"}}, `"new"`, `"old"`)
	gives(t, path, transfer.Options{Bucket: []string{"users"}}, contents{"ann": "", "old/bo": "\x00"})
	gives(t, path, transfer.Options{Bucket: []string{"users/old"}}, contents{"bo": "\x00"})
	gives(t, path, transfer.Options{Bucket: []string{"a/b"}}, contents{"k": "v"})
	gives(t, path, transfer.Options{Bucket: []string{"/"}}, contents{"users/ann": "", "users/old/bo": "\x00", "a/b/k": "v"})
	assert.Is(t, os.Truncate(path, 3*4096), nil)
	refused(t, path, transfer.Options{Bucket: []string{"/"}}, "cut short")
}

func TestABadgerFolderGivesItsLiveKeysOrItsDamage(t *testing.T) {
	dir, large := t.TempDir(), strings.Repeat("large", 1000)
	db := assert.Must(badger.Open(badger.DefaultOptions(dir).WithLogger(nil).WithValueThreshold(1024).WithValueLogFileSize(1 << 20)))(t)
	assert.Is(t, db.Update(func(txn *badger.Txn) error {
		return errors.Join(txn.Set([]byte("a"), []byte(large)), txn.Set([]byte("gone"), nil), txn.SetEntry(badger.NewEntry([]byte("b"), nil).WithTTL(time.Hour)))
	}), nil)
	assert.Is(t, db.Update(func(txn *badger.Txn) error { return txn.Delete([]byte("gone")) }), nil)
	assert.Is(t, db.Close(), nil)
	gives(t, dir, transfer.Options{Strict: true}, contents{"a": large, "b": ""})

	log := filepath.Join(dir, "000001.vlog")
	assert.Is(t, os.WriteFile(log, bytes.Replace(assert.Must(os.ReadFile(log))(t), []byte("large"), []byte("larga"), 1), 0o600), nil)
	refused(t, dir, transfer.Options{}, "damaged", `key "a"`)
}

func TestAFolderGivesItsFilesButFollowsNoLink(t *testing.T) {
	dir := filepath.Dir(file(t, "empty", ""))
	assert.Is(t, errors.Join(os.Mkdir(filepath.Join(dir, "d"), 0o700), os.WriteFile(filepath.Join(dir, "d", "é x"), []byte("\xff"), 0o600),
		os.Symlink(file(t, "outside", "secret"), filepath.Join(dir, "link"))), nil)
	assert.Equal(t, len(gives(t, dir, transfer.Options{}, contents{"empty": "", "d/é x": "\xff"}).Notes), 1)
	assert.Is(t, os.Mkdir(filepath.Join(dir, "d", "none"), 0o700), nil)
	t.Setenv("TMPDIR", filepath.Join(dir, "d")) // the import's own files are no part of the source
	notes(t, gives(t, dir, transfer.Options{}, contents{"empty": "", "d/é x": "\xff"}), `empty folders: 1, the first "d/none"`)

	s := assert.Must(store.Open(t.Context(), filepath.Join(dir, "store"), &store.Options{Locations: []string{dir}}))(t)
	assert.Equal(t, assert.Must(transfer.Import(t.Context(), s, dir, transfer.Options{}))(t).Entries, 2) // none of its own files
	bucket := assert.Must(s.Stats(t.Context()))(t).Buckets[0].Location
	assert.Is(t, s.Close(), nil)
	refused(t, bucket, transfer.Options{}, "bucket of a ringshard store")
	refused(t, filepath.Dir(file(t, "marker.manifest.000001.MANIFEST-000001", "")), transfer.Options{}, "Pebble", "--format folder")
}
