package transfer

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/ringshard/ringshard/store"
)

// AppendField appends one member of a JSON object. Bytes that are not UTF-8, or
// have control codes, go in base64, under name_base64. So any survive, and none
// reach a terminal.
func AppendField(dst []byte, name string, data []byte) []byte {
	if utf8.Valid(data) && !bytes.ContainsFunc(data, func(r rune) bool { return unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r) }) {
		return AppendVisible(append(appendString(dst, name), ':'), appendString(nil, string(data)))
	}
	dst = append(appendString(dst, name+"_base64"), ':', '"')
	return append(base64.StdEncoding.AppendEncode(dst, data), '"')
}

// expiryField holds the time at which a key expires. It is not plain "expires", which
// other programs' files have, and whose keys an import must not make vanish.
const expiryField = "key_expires"

// AppendExpiry appends a comma and the member for the time at which a key expires, if it does.
func AppendExpiry(dst []byte, expires time.Time) []byte {
	if expires.IsZero() {
		return dst
	}
	return AppendField(append(dst, ','), expiryField, expires.UTC().AppendFormat(nil, time.RFC3339Nano))
}

// AppendVisible appends compact JSON, with escapes for the characters that JSON
// allows but a terminal does not show, such as joiners and marks of direction.
func AppendVisible(dst, text []byte) []byte {
	for {
		i := bytes.IndexFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) })
		if i < 0 {
			return append(dst, text...)
		}
		r, size := utf8.DecodeRune(text[i:])
		dst, text = append(dst, text[:i]...), text[i+size:]
		for _, unit := range utf16.AppendRune(nil, r) {
			dst = fmt.Appendf(dst, `\u%04x`, unit)
		}
	}
}

func appendString(dst []byte, text string) []byte {
	out := bytes.NewBuffer(dst)
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string and a buffer cannot fail
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}

// The first and the last entry of an export have one more field each, which holds
// the entry's number. It is a string, as every other field is.
const startMark, endMark = "export_start", "export_end"

// An Exporter writes entries as JSON Lines, with the marks that show them to be whole.
type Exporter struct {
	w       io.Writer
	entries int64
	open    []byte // the last entry without its brace, held back until it is known whether more follow
}

// NewExporter starts an export.
func NewExporter(w io.Writer) *Exporter { return &Exporter{w: w} }

// Add adds an entry.
func (x *Exporter) Add(item store.Item) error {
	if err := x.Flush(); err != nil {
		return err
	}
	x.open = AppendField(append(AppendField(append(x.open, '{'), "key", item.Key), ','), "value", item.Value)
	x.open = AppendExpiry(x.open, item.Expires)
	if x.entries++; x.entries == 1 {
		x.mark(startMark)
	}
	return nil
}

func (x *Exporter) mark(name string) {
	x.open = AppendField(append(x.open, ','), name, strconv.AppendInt(nil, x.entries, 10))
}

// Flush writes the last entry with no mark of the end, as befits an export that has failed.
func (x *Exporter) Flush() error {
	if len(x.open) == 0 {
		return nil
	}
	_, err := x.w.Write(append(x.open, "}\n"...))
	x.open = x.open[:0]
	return err
}

// End completes the export, and returns the number of its entries.
func (x *Exporter) End() (int64, error) {
	if len(x.open) > 0 {
		x.mark(endMark)
	}
	return x.entries, x.Flush()
}

// exportMarks checks a file against its marks. It only counts, so exports may be
// joined or sorted. What it finds is a note and no error, since an export that was
// filtered on purpose looks the same as one that was cut short.
type exportMarks struct {
	entries, promised int64
	starts, ends      int
}

// see reports whether a field is a mark.
func (m *exportMarks) see(name string, value []byte) bool {
	switch name {
	case startMark:
		m.starts++
	case endMark:
		entries, _ := strconv.ParseInt(string(bytes.Trim(value, `"`)), 10, 64) // what is no number promises none
		m.ends, m.promised = m.ends+1, m.promised+entries
	default:
		return false
	}
	return true
}

func (m *exportMarks) check(n *notes) {
	switch {
	case m.starts > m.ends:
		n.add("the export is not whole: its end is missing, so it was cut short or filtered; --strict refuses such a file")
	case m.starts < m.ends:
		n.add("the export is not whole: its start is missing, and it has %d of %d entries", m.entries, m.promised)
	case m.entries < m.promised:
		n.add("the export is not whole: it has %d of %d entries", m.entries, m.promised)
	}
}
