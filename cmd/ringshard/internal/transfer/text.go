package transfer

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/transform"
)

// maxLine holds the largest value, escaped as an export does it.
const maxLine = 128 << 20

const byteOrderMark = "\ufeff"

// A textFile is a file whose encoding and line ends are known.
type textFile struct {
	path     string
	encoding encoding.Encoding // nil for UTF-8
	lineEnd  string            // of the first line
	assumed  notes
}

func (t *textFile) assume(format string, args ...any) { t.assumed.add(format, args...) }

func openText(path, encoding string) (*textFile, error) {
	head, err := readHead(path)
	if err != nil {
		return nil, err
	}
	text := head
	if w, found := wideFormOf(head, encoding); found {
		text, _ = w.encoding.NewDecoder().String(head) // findEncoding reports bad bytes
	}
	t := &textFile{path: path, lineEnd: firstLineEnd(text)}
	return t, t.findEncoding(head, encoding)
}

var lineEnds = regexp.MustCompile(`\r*\n|\r`)

func firstLineEnd(text string) string {
	end := lineEnds.FindString(text)
	if strings.HasSuffix(end, "\r\n") {
		return "\r\n"
	}
	return end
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
	if t.lineEnd == "\r" {
		in = &lineFeeds{Reader: in}
	}
	text := bufio.NewReaderSize(in, 64<<10)
	if mark, _ := text.Peek(3); string(mark) == byteOrderMark {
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
