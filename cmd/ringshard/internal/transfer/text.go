package transfer

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxLine holds the largest value, escaped as an export does it.
const maxLine = 128 << 20

// A textFile is a file whose encoding and line ends are known.
type textFile struct {
	path     string
	encoding encoding.Encoding // nil for UTF-8
	oldMac   bool              // lines end in CR alone
	assumed  []string
}

func readHead(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	head, err := io.ReadAll(io.LimitReader(f, 64<<10))
	return string(head), errors.Join(err, f.Close())
}

func openText(path, name string) (*textFile, error) {
	head, err := readHead(path)
	if err != nil {
		return nil, err
	}
	firstLine, _, _ := strings.Cut(strings.ReplaceAll(head, "\x00", ""), "\n")
	t := &textFile{path: path, oldMac: strings.Contains(strings.TrimRight(firstLine, "\r"), "\r")}
	switch {
	case strings.HasPrefix(head, "\xff\xfe\x00\x00"), strings.HasPrefix(head, "\x00\x00\xfe\xff"):
		return nil, errors.New("the file is UTF-32: save it as UTF-8")
	case strings.HasPrefix(head, "\xef\xbb\xbf"):
	case strings.HasPrefix(head, "\xff\xfe"), name == "" && len(head) >= 4 && head[1] == 0 && head[3] == 0:
		t.encoding = utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	case strings.HasPrefix(head, "\xfe\xff"), name == "" && len(head) >= 4 && head[0] == 0 && head[2] == 0:
		t.encoding = utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	case name != "":
		if t.encoding, err = htmlindex.Get(name); err != nil {
			return nil, fmt.Errorf("unknown --encoding %q: use a name such as utf-8, windows-1252, windows-1251, gbk or shift_jis", name)
		}
		if t.encoding == utf.UTF8 {
			t.encoding = nil
		}
	default:
		return t, t.guess()
	}
	wide := strings.Contains(fmt.Sprint(t.encoding), "UTF-16")
	if info, err := os.Stat(path); err == nil && info.Size()%2 == 1 && wide {
		return nil, errors.New("the file is UTF-16, but ends in the middle of a character: it has been cut short")
	}
	return t, t.lines(func(line []byte, number int) error {
		// A decoder stands U+FFFD in for bytes that it has no character for.
		if !utf8.Valid(line) || (t.encoding != nil && !wide && bytes.ContainsRune(line, utf8.RuneError)) {
			return atLine(number, errors.New("it has bytes that are not text in the file's encoding: correct them, or name the right one with --encoding"))
		}
		return nil
	})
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
	t.assumed = append(t.assumed, fmt.Sprintf("the file is not UTF-8, so it was read as windows-1252, in which line %d has %q; --encoding names another", first, sample))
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

// read passes use the text as UTF-8, without a byte-order mark.
func (t *textFile) read(use func(*bufio.Reader) error) error {
	f, err := os.Open(t.path)
	if err != nil {
		return err
	}
	var in io.Reader = f
	if t.encoding != nil {
		in = transform.NewReader(in, t.encoding.NewDecoder())
	}
	if t.oldMac {
		in = &lineFeeds{Reader: in}
	}
	text := bufio.NewReaderSize(in, 64<<10)
	if mark, _ := text.Peek(3); string(mark) == "\ufeff" {
		_, _ = text.Discard(3) // they are in the buffer
	}
	return errors.Join(use(text), f.Close())
}

// lineFeeds turns each CR or CRLF into LF.
type lineFeeds struct {
	io.Reader
	afterCR bool
}

func (r *lineFeeds) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	kept := p[:0]
	for _, b := range p[:n] {
		if b == '\r' {
			kept = append(kept, '\n')
		} else if b != '\n' || !r.afterCR {
			kept = append(kept, b)
		}
		r.afterCR = b == '\r'
	}
	return len(kept), err
}

var errLongLine = fmt.Errorf("the entry is longer than %d MiB", maxLine>>20)

// errEnough ends a visit early.
var errEnough = errors.New("enough")

// lines visits each line, without its end, until visit returns an error or errEnough.
func (t *textFile) lines(visit func(line []byte, number int) error) error {
	return t.read(func(text *bufio.Reader) error {
		in, number := bufio.NewScanner(text), 1
		for in.Buffer(nil, maxLine); in.Scan(); number++ {
			if err := visit(in.Bytes(), number); errors.Is(err, errEnough) {
				return nil
			} else if err != nil {
				return err
			}
		}
		if errors.Is(in.Err(), bufio.ErrTooLong) {
			return atLine(number, errLongLine)
		}
		return in.Err()
	})
}

func (t *textFile) notes() []string { return t.assumed }
