package termfmt_test

import (
	"strings"
	"testing"
	"unicode"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func FuzzEscapedBytesArePrintableAndComeBack(f *testing.F) {
	for _, seed := range []string{"", `a\x41"`, "é\xff\ufffd", "\x1b[2J\n\t\u009b\u202e"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text := termfmt.Escape(data)
		assert.Equal(t, strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }), false)
		assert.Equal(t, string(assert.Must(termfmt.Unescape(text))(t)), string(data))
	})
}
