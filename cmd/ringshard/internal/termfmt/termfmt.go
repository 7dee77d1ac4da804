// Package termfmt writes sizes, bars and users' bytes for a terminal.
package termfmt

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// Escape returns data on one line, with Go's backslash escapes for all that is not printable.
func Escape(data []byte) string { return Text(strings.ReplaceAll(string(data), `\`, `\\`), "") }

// Text escapes what is not printable, but for the characters in keep.
func Text(text, keep string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if (unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1)) || strings.ContainsRune(keep, r) {
			out.WriteString(text[:size])
		} else {
			quoted := strconv.Quote(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[size:]
	}
	return out.String()
}

// Unescape undoes Escape.
func Unescape(text string) ([]byte, error) {
	var data []byte
	for {
		plain, _, found := strings.Cut(text, `\`)
		if data = append(data, plain...); !found {
			return data, nil
		}
		r, wide, rest, err := strconv.UnquoteChar(text[len(plain):], 0)
		if err != nil {
			return nil, fmt.Errorf(`a bad escape at %.8q: use \\, \n, \t, \xNN or \uNNNN`, text[len(plain):])
		}
		if text = rest; wide {
			data = utf8.AppendRune(data, r)
		} else {
			data = append(data, byte(r))
		}
	}
}

// Bytes returns a size such as "1.2 MB".
func Bytes(n int64) string { return humanize.Bytes(uint64(max(n, 0))) }

// Count returns words such as "1,024 keys" or "1 key".
func Count(n int64, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "ry"):
		noun = noun[:len(noun)-1] + "ies"
	default:
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// Duration keeps three digits.
func Duration(d time.Duration) string {
	unit := time.Nanosecond
	for d/unit >= 1000 && unit < time.Second {
		unit *= 10
	}
	return d.Round(unit).String()
}

// Bar draws n against the largest, in a field of fixed width.
func Bar(n, largest int64) string {
	const width = 30
	cells := 0
	if n > 0 {
		cells = min(max(int(float64(n)/float64(largest)*width+0.5), 1), width)
	}
	return strings.Repeat("█", cells) + strings.Repeat("·", width-cells)
}

// Percent returns part's share of whole.
func Percent(part, whole int64) string {
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(max(whole, 1)))
}
