package transfer

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
)

// An objectReader splits text into JSON objects, which may follow each other or
// stand in arrays. Unlike a json.Decoder, it knows their lines, bounds their size,
// and can go on after a bad one.
type objectReader struct {
	in      *bufio.Reader
	notes   *notes
	line    int
	array   int  // the line on which an open array starts, or 0
	oneLine bool // the file has shown itself to have an object on each line
	started bool
	object  []byte
}

// next returns the text of what should be an object, and its line. After the last it returns io.EOF.
func (r *objectReader) next() (text []byte, line int, err error) {
	for {
		c, _, err := r.in.ReadRune()
		switch {
		case errors.Is(err, io.EOF) && r.array != 0:
			return nil, 0, atLine(r.array, errors.New("the JSON array is never closed: the file has been cut short"))
		case err != nil:
			return nil, 0, err
		case c == '\n':
			r.line++
		case bytes.ContainsRune([]byte(" \t\r,\x1a\x1e"+byteOrderMark), c):
		case c == '[' && r.array == 0:
			r.array = r.line
		case c == ']' && r.array != 0:
			r.array = 0
		default:
			_ = r.in.UnreadRune() // it follows a ReadRune
			line = r.line
			if err := r.readObject(c == '{'); err != nil {
				return nil, 0, atLine(line, err)
			}
			if c == '{' || !comment.Match(r.object) {
				return r.object, line, nil
			}
			r.notes.count("lines of comments or backticks: %s; they were left out", place{line: line})
		}
	}
}

var comment = regexp.MustCompile("^(//|#|```)")

// readObject reads to the brace that closes an object, or else to the end of the line.
func (r *objectReader) readObject(braced bool) error {
	var n nesting
	start := r.line
	for r.object = r.object[:0]; len(r.object) <= maxLine; {
		c, err := r.in.ReadByte()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if c == '\n' {
			if r.line++; !braced || n.inString || r.oneLine && r.array == 0 {
				return nil
			}
		}
		r.object = append(r.object, c)
		if n.step(c); braced && n.depth == 0 {
			if !r.started {
				r.started, r.oneLine = true, r.line == start
			}
			return nil
		}
	}
	return errLongLine
}

// nesting follows JSON byte by byte.
type nesting struct {
	depth             int
	inString, escaped bool
}

func (n *nesting) step(c byte) {
	switch {
	case n.escaped:
		n.escaped = false
	case c == '"':
		n.inString = !n.inString
	case n.inString:
		n.escaped = c == '\\'
	case c == '{' || c == '[':
		n.depth++
	case c == '}' || c == ']':
		n.depth--
	}
}

var stringOrNonNumber = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|NaN|Infinity`)

// checkObject allows NaN and Infinity, which Python writes.
func checkObject(text []byte) error {
	if text[0] != '{' {
		return fmt.Errorf("%.40q is not a JSON object: write one for each entry, with fields for --key and --value", text)
	} else if json.Valid(text) {
		return nil
	}
	strict := stringOrNonNumber.ReplaceAllFunc(text, func(match []byte) []byte {
		if match[0] == '"' {
			return match
		}
		return []byte("0")
	})
	if err := json.Unmarshal(strict, new(struct{})); err != nil {
		return fmt.Errorf("it is not one whole JSON object (%w): correct or remove it", err)
	}
	return nil
}

// compact removes the white space between the tokens of an object, in place.
func compact(text []byte) []byte {
	var n nesting
	kept := text[:0]
	for _, c := range text {
		if n.step(c); n.inString || c > ' ' {
			kept = append(kept, c)
		}
	}
	return kept
}

// members gives the fields of an object that checkObject has accepted, with each
// value as it is written. A map would hide a name that occurs twice.
func members(object []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		var n nesting
		start, colon := 1, 0
		for i, c := range object {
			switch n.step(c); {
			case n.inString || n.depth > 1:
			case c == ':':
				colon = i
			case (c == ',' || n.depth == 0) && colon > start:
				quoted := bytes.TrimSpace(object[start:colon])
				name := string(quoted[1 : len(quoted)-1])
				if bytes.ContainsRune(quoted, '\\') {
					_ = json.Unmarshal(quoted, &name) // it is a valid string
				}
				if !yield(name, bytes.TrimSpace(object[colon+1:i])) {
					return
				}
				start = i + 1
			}
		}
	}
}
