package show_test

import (
	"strings"
	"testing"
	"unicode"

	"github.com/ringshard/ringshard/internal/expect"
	"github.com/ringshard/ringshard/internal/show"
)

func FuzzEscapedBytesArePrintableAndComeBack(f *testing.F) {
	for _, seed := range []string{"", `a\x41"`, "é\xff\ufffd", "\x1b[2J\n\t\u009b\u202e"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text := show.Escape(data)
		expect.Equal(t, strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }), false)
		expect.Equal(t, string(expect.Must(show.Unescape(text))(t)), string(data))
	})
}
