package transfer_test

import (
	"archive/zip"
	"compress/gzip"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

func gzipped(t *testing.T, text string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	assert.Must(io.WriteString(w, text))(t)
	assert.Is(t, w.Close(), nil)
	return out.String()
}

// zipped takes each member's name and then its text.
func zipped(t *testing.T, members ...string) string {
	var out strings.Builder
	w := zip.NewWriter(&out)
	for member := range slices.Chunk(members, 2) {
		assert.Must(io.WriteString(assert.Must(w.Create(member[0]))(t), member[1]))(t)
	}
	assert.Is(t, w.Close(), nil)
	return out.String()
}

func exported(t *testing.T, entries contents) string {
	var out strings.Builder
	x := transfer.NewExporter(&out)
	for k, v := range entries {
		assert.Is(t, x.Add(store.Item{Entry: store.Entry{Key: []byte(k), Value: []byte(v)}}), nil)
	}
	assert.Equal(t, assert.Must(x.End())(t), int64(len(entries)))
	return out.String()
}

// idAndV reads the columns "id" and "v".
func idAndV(table tableOptions) transfer.Options {
	return transfer.Options{Key: []string{"id"}, Value: "v", Table: table}
}

func TestWhatATableLeavesInDoubtIsNoted(t *testing.T) {
	for _, c := range []struct {
		text, note string
		want       contents
	}{
		{"id\tv\n1\t\"\n2\tb\n3\t\"\n", "kept as text", contents{"1": `"`, "2": "b", "3": `"`}},
		{"id\tv\n1\t\"a\nb\"\n", "--no-quotes", contents{"1": "a\nb"}},
		{"id,v\n1,\"\n2,\"\n", "look like rows", contents{"1": "\n2,"}},
		{"id,v\n1,5\" disk\n2,\"a,b\"\n", "kept as text", contents{"1": `5" disk`, "2": "a,b"}},
		{"id,v\n1 ,a\n", "--spaces trim", contents{"1 ": "a"}},
		{"id, x, v\n1,, a\n", "spaces before", contents{"1": "a"}},
		{"id,v\n1,a\nid,v\n2,b\n", "repeat the header: 1, the first line 3", contents{"1": "a", "2": "b"}},
		{"id,v,x\nid,v,y\n", "another header", contents{"id": "v"}},
		{"#id,v\nTotal,3\n", "totals", contents{"Total": "3"}},
		{"id\tv\n1\ta\\nb\n", "--backslashes", contents{"1": `a\nb`}},
		{"id,v\r\n1,\"a\r\nb\"\r\n", "CRLF", contents{"1": "a\nb"}},
		{"id,v,17\n1,a,\n", "--no-header", contents{"1": "a"}},
		{"id,v\n", "no entries", contents{}},
	} {
		path, o := file(t, "a.txt", c.text), idAndV(tableOptions{})
		notes(t, gives(t, path, o, c.want), c.note)
		o.Strict = true
		refused(t, path, o, "--strict", c.note)
	}
	report := gives(t, file(t, "a.csv", "id,v\n1,\"a\r\nb\"\n"), idAndV(tableOptions{}), contents{"1": "a\r\nb"})
	assert.Equal(t, len(report.Notes), 0)
}

func TestARefusalNamesTheWayIn(t *testing.T) {
	for _, c := range []struct {
		text, flag string
		way        tableOptions
		want       contents
	}{
		{"id,x,v\n1,,a\n2\n", "--short-rows", tableOptions{ShortRows: true}, contents{"1": "a", "2": ""}},
		{`id,v` + "\n" + `1,"say \"hi\", \\"`, "--backslashes", tableOptions{Backslashes: true}, contents{"1": `say "hi", \`}},
		{"'id','v'\n'1','it''s, so'\n", "--quote", tableOptions{Quote: "'"}, contents{"1": "it's, so"}},
		{"1;a,b\n2;c\n", "--no-header", tableOptions{Columns: "id,v"}, contents{"1": "a,b", "2": "c"}},
		{"id,v,v\n1,a,b\n", "--columns", tableOptions{Columns: "id,v,w", HeaderLine: 1}, contents{"1": "a"}},
		{strings.Repeat("# remark\n", 70) + "id,v\n1,a\n", "--header-line", tableOptions{HeaderLine: 71}, contents{"1": "a"}},
	} {
		path := file(t, "a.csv", c.text)
		refused(t, path, idAndV(tableOptions{}), c.flag)
		gives(t, path, idAndV(c.way), c.want)
	}
	path, o := file(t, "a.csv", "id,v\n,kg\n1,a\n(1 row)\n"), idAndV(tableOptions{})
	refused(t, path, o, "line 2", "--skip-bad")
	o.SkipBad = true
	notes(t, gives(t, path, o, contents{"1": "a"}), "bad entries: 2, the first line 2")
	refused(t, file(t, "a.jsonl", `{"name":1}`), o, "every entry is bad", "--key")

	o = transfer.Options{Key: []string{"2"}, Table: tableOptions{NoHeader: true}}
	gives(t, file(t, "a", "\na, b\tk\nc, d\tl\n"), o, contents{"k": `{"1":"a, b","2":"k"}`, "l": `{"1":"c, d","2":"l"}`})
	refused(t, file(t, "a", "a,b;c\n"), o, "--delimiter")
}

func TestCodePagesGoByTheirCommonNames(t *testing.T) {
	for name, text := range map[string]string{"cp850": "\x82", "latin-1": "\xe9", "utf-8-sig": "é", "mac_roman": "\x8e"} {
		o := idAndV(tableOptions{})
		o.Encoding = name
		gives(t, file(t, "a.csv", "id,v\n1,"+text+"\n"), o, contents{"1": "é"})
	}
}

func TestKeysOfSeveralPartsStayApart(t *testing.T) {
	o := transfer.Options{Key: []string{"a", "b"}, Value: "v"}
	gives(t, file(t, "a.jsonl", `{"a":"x","b":1,"v":"one"}`), o, contents{"x/1": "one"})
	path := file(t, "a.csv", "a,b,v\nx,y/z,1\nx/y,z,2\n")
	refused(t, path, o, "line 3", "--key-separator")
	o.KeySeparator = ":"
	gives(t, path, o, contents{"x:y/z": "1", "x/y:z": "2"})
}

func TestARowOfManyCellsTakesNoMoreMemoryThanItsText(t *testing.T) {
	const size = 1 << 20
	path := file(t, "a.csv", "id,v\n"+strings.Repeat("1,a\n", 60)+strings.Repeat(",", size)+"x\n")
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	refused(t, path, idAndV(tableOptions{}), "line 62", "1048577 cells")
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 40*size {
		t.Fatalf("%d bytes were allocated", used)
	}
}

func TestJSONInItsCommonShapesGivesTheSameStore(t *testing.T) {
	const a, b = `{"_id":{"$oid":"a"},"v":"}, \" ["}`, `{"_id":{"$oid":"b"},"v":[NaN,-Infinity]}`
	indented := strings.NewReplacer(`{"`, "{\r\n  \"", `":`, `": `)
	for _, text := range []string{
		a + "\n" + b, a + b, "[" + a + "," + b + "]", "[\n" + a + ",\n" + b + "\n]\n", "\x1e" + a + "\n\x1e" + b + "\n",
		indented.Replace(a + "\n" + b), indented.Replace("[" + a + ",\n" + b + "]"), "```json\n// both\n" + a + "\n" + b + "\n```\n",
	} {
		path := file(t, "piped", text)
		gives(t, path, transfer.Options{Key: []string{"_id.$oid"}}, contents{"a": a, "b": b})
		gives(t, path, transfer.Options{Key: []string{"_id.$oid"}, Value: "v"}, contents{"a": `}, " [`, "b": "[NaN,-Infinity]"})
	}
	refused(t, file(t, "a.json", `{"rows":[{"id":1}]}`), idAndV(tableOptions{}), `in "rows"`, "jq")
	notes(t, gives(t, file(t, "a.json", `{"key":"a","value":null,"ttl":5}`), transfer.Options{}, contents{"a": "null"}), `the first "ttl"`, "null")
}

func TestAnExportShowsWhetherItIsWhole(t *testing.T) {
	assert.Equal(t, exported(t, contents{"a\u200db": "\x1b"}), `{"key":"a\u200db","value_base64":"Gw==","export_start":"1","export_end":"1"}`+"\n")
	lines := slices.Collect(strings.Lines(exported(t, contents{"a": "", "b": "", "c": ""})))
	const unmarked = `{"key":"old","value":""}` + "\n"
	for text, whole := range map[string]bool{
		lines[0] + lines[1] + lines[2]: true, lines[2] + unmarked + lines[0] + lines[1]: true, unmarked: true,
		lines[0] + lines[1]: false, lines[1] + lines[2]: false, lines[0] + lines[2]: false,
		lines[0] + exported(t, contents{"d": "", "e": ""}): false,
	} {
		_, report, err := imported(t, file(t, "export", text), transfer.Options{})
		if assert.Is(t, err, nil); whole {
			assert.Equal(t, len(report.Notes), 0)
		} else {
			notes(t, report, "not whole")
		}
	}
}

func TestAnArchiveOfSeveralFilesNeedsAChoice(t *testing.T) {
	path, o := file(t, "a.zip", zipped(t, "a.csv", "id,v\n1,a\n", "none/", "", "../b", "b")), idAndV(tableOptions{})
	refused(t, path, o, `"a.csv"`, "--member", "--format folder")
	o.Member = "a.csv"
	gives(t, path, o, contents{"1": "a"})
	notes(t, gives(t, path, transfer.Options{Format: "folder"}, contents{"a.csv": "id,v\n1,a\n", "../b": "b"}), `empty folders: 1, the first "none"`)
	refused(t, file(t, "a.xlsx", zipped(t, "[Content_Types].xml", "")), idAndV(tableOptions{}), "save the sheet as CSV")
}

func TestASourceThatChangesBetweenItsReadingsFails(t *testing.T) {
	dir := t.TempDir()
	write := func(name, text string) { assert.Is(t, os.WriteFile(dir+"/"+name, []byte(text), 0o600), nil) }
	write("a", "1")
	write("b", "2")
	s := newStore(t)
	_, err := transfer.Import(t.Context(), s, dir, transfer.Options{Progress: func(_, _ int64) { write("b", "3") }})
	assert.Says(t, err, "changed while it was read")
	assert.Is(t, s.Close(), nil)
}
