package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// A wideForm is UTF-16 or UTF-32, in one byte order.
type wideForm struct {
	name     string
	mark     string // its size is that of a code unit
	order    binary.ByteOrder
	encoding encoding.Encoding
}

// UTF-32 comes first, since its mark starts with that of UTF-16.
var wideForms = []wideForm{
	{"utf-32le", "\xff\xfe\x00\x00", binary.LittleEndian, utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"utf-32be", "\x00\x00\xfe\xff", binary.BigEndian, utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"utf-16le", "\xff\xfe", binary.LittleEndian, utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)},
	{"utf-16be", "\xfe\xff", binary.BigEndian, utf.UTF16(utf.BigEndian, utf.IgnoreBOM)},
}

func (w wideForm) unit(data []byte) rune {
	if len(w.mark) == 2 {
		return rune(w.order.Uint16(data))
	}
	return rune(w.order.Uint32(data))
}

// wideFormOf goes by a mark, else by the user's name for it, else by two Latin characters at the start.
func wideFormOf(head, name string) (wideForm, bool) {
	for _, w := range wideForms {
		if strings.HasPrefix(head, w.mark) {
			return w, true
		}
	}
	for _, w := range wideForms {
		size := len(w.mark)
		latin := func(at int) bool { r := w.unit([]byte(head[at : at+size])); return r > 0 && r < 256 }
		if name == "" && len(head) >= 2*size && latin(0) && latin(size) || squeeze(name) == squeeze(w.name) || squeeze(name)+"le" == squeeze(w.name) {
			return w, true
		}
	}
	return wideForm{}, false
}

// check finds the code units that a decoder would replace with U+FFFD, which could make two keys one.
func (w wideForm) check(path string) (err error) {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	in, data := bufio.NewReader(f), make([]byte, len(w.mark))
	var high rune // the first half of a surrogate pair
	for line := 1; ; {
		if _, err := io.ReadFull(in, data); errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) && high != 0 {
			return fmt.Errorf("the file is %s, but ends in the middle of a character: it has been cut short", strings.ToUpper(w.name))
		} else if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		switch r := w.unit(data); {
		case high == 0 && len(data) == 2 && utf16.IsSurrogate(r):
			high = r
		case high != 0 && utf16.DecodeRune(high, r) != utf8.RuneError:
			high = 0
		case high != 0 || !utf8.ValidRune(r):
			return atLine(line, errNotInEncoding)
		case r == '\n':
			line++
		}
	}
}

var errNotInEncoding = errors.New("it has bytes that are not text in the file's encoding: correct them, or name the right one with --encoding")

// encodingAliases has the names that Python and Windows use, where the web and IANA have others.
var encodingAliases = map[string]string{
	"utf8sig": "utf-8", "ansi": "windows-1252", "macroman": "macintosh", "cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5",
}

// encodingNamed returns nil for UTF-8.
func encodingNamed(name string) (encoding.Encoding, error) {
	for _, spelling := range []string{name, cmp.Or(encodingAliases[squeeze(name)], squeeze(name)), strings.ReplaceAll(name, "_", "-")} {
		e, err := htmlindex.Get(spelling)
		if err != nil {
			e, _ = ianaindex.IANA.Encoding(spelling) // nil if it is unknown
		}
		if e == utf.UTF8 {
			return nil, nil
		} else if e != nil {
			return e, nil
		}
	}
	return nil, fmt.Errorf("unknown --encoding %q: use a name such as utf-8, windows-1252, windows-1251, cp850, gbk or shift_jis", name)
}

// findEncoding settles the encoding, and checks all of the file against it. A byte-order mark overrides name.
func (t *textFile) findEncoding(head, name string) (err error) {
	if !strings.HasPrefix(head, byteOrderMark) {
		if w, found := wideFormOf(head, name); found {
			t.encoding = w.encoding
			return w.check(t.path)
		} else if name == "" && isBinary(head) {
			return errors.New("this is not text, nor a compressed or database file that import knows: unpack it, or convert it to CSV or JSON Lines; for UTF-16 without a mark, use --encoding utf-16le")
		} else if name == "" {
			return t.guess()
		}
		if t.encoding, err = encodingNamed(name); err != nil {
			return err
		}
		if text := head[:strings.LastIndexByte(head, '\n')+1]; t.encoding != nil && utf8.ValidString(text) && utf8.RuneCountInString(text) < len(text) {
			t.assume("the file looks like UTF-8, but was read as %s, as --encoding says", name)
		}
	}
	return t.lines(func(line []byte, number int) error {
		// A decoder stands U+FFFD in for bytes that it has no character for.
		if !utf8.Valid(line) || (t.encoding != nil && bytes.ContainsRune(line, utf8.RuneError)) {
			return atLine(number, errNotInEncoding)
		}
		return nil
	})
}

// isBinary reports whether head is not UTF-8, and has too many control codes for text in any code page.
func isBinary(head string) bool {
	controls := 0
	for _, c := range []byte(head) {
		if c < ' ' && !strings.ContainsRune("\t\n\v\f\r\x1a\x1b\x1f", rune(c)) {
			controls++
		}
	}
	firstLine, _, _ := strings.Cut(head, "\n")
	// The last character may be cut off.
	return controls > len(head)/32 && (!utf8.ValidString(firstLine) || len(strings.ToValidUTF8(head, "")) < len(head)-utf8.UTFMax)
}

// guess reads a file without a mark as UTF-8 or, if it plainly is Western text, as Windows-1252.
func (t *textFile) guess() error {
	var first, firstUTF8 int
	var sample []byte
	western := true
	err := t.lines(func(line []byte, number int) error {
		switch {
		case utf8.Valid(line):
			if firstUTF8 == 0 && utf8.RuneCount(line) < len(line) {
				firstUTF8 = number
			}
		case first == 0:
			first, sample = number, around(line)
			fallthrough
		default:
			western = western && looksWestern(line)
		}
		return nil
	})
	switch {
	case err != nil || first == 0:
		return err
	case firstUTF8 != 0:
		return fmt.Errorf("line %d is not UTF-8 (%q), but line %d is: correct it or, if the file has one code page, name that with --encoding", first, sample, firstUTF8)
	case !western:
		return fmt.Errorf("line %d is not UTF-8 (%q), and the code page cannot be told from the text: name it with --encoding, such as windows-1252, windows-1250, windows-1251 or gbk", first, sample)
	}
	t.encoding = charmap.Windows1252
	sample, err = t.encoding.NewDecoder().Bytes(sample)
	t.assume("the file is not UTF-8, so it was read as windows-1252, in which line %d has %q; --encoding names another", first, sample)
	return err
}

// around returns the text near a line's first byte beyond ASCII.
func around(line []byte) []byte {
	i := bytes.IndexFunc(line, func(r rune) bool { return r >= utf8.RuneSelf })
	return bytes.Clone(line[max(i-12, 0):min(i+12, len(line))])
}

// looksWestern reports whether, read as Windows-1252, a line's bytes beyond ASCII
// are few and fall where such characters do. Other scripts come in runs, and the
// Central European letters mostly read as signs, or as ø and ù beside other accents.
func looksWestern(line []byte) bool {
	if bytes.ContainsFunc(line, func(r rune) bool { return r >= utf8.RuneSelf && r != utf8.RuneError }) {
		return false // some of it is UTF-8
	}
	letter := func(i int) bool {
		return i >= 0 && i < len(line) && unicode.IsLetter(charmap.Windows1252.DecodeByte(line[i]))
	}
	run := 0
	for i, b := range line {
		if b < utf8.RuneSelf {
			run = 0
			continue
		}
		r := charmap.Windows1252.DecodeByte(b)
		if letter(i) && letter(i-1) || !letter(i) && !strings.ContainsRune("‘’“”–—…«»\u00a0", r) {
			run++
		}
		odd := strings.ContainsRune("ðýþÐÝÞ¤¦¨¬¯¸×÷šžŠŽ\ufffd", r) || unicode.IsControl(r)
		inWord := !letter(i) && letter(i-1) && letter(i+1) && !strings.ContainsRune("’–—…·´\u00a0", r)
		paired := i > 0 && line[i-1] >= utf8.RuneSelf && strings.ContainsRune("øùì", charmap.Windows1252.DecodeByte(line[i-1]))
		if run > 2 || odd || inWord || paired {
			return false
		}
	}
	return true
}
