package unpack_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/unpack"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

const text = "id,v\n1,one\n2,two\n"

// The standard library has no writer of bzip2, so this is the tool's output for text.
const bzipped = "425a683131415926535914495fa200000559800010000430000621858020002200d0d040d03408da161335c715ef17724538509014495fa2"

func packed(t *testing.T) map[string][]byte {
	t.Helper()
	forms := map[string][]byte{"bzip2": assert.Must(hex.DecodeString(bzipped))(t)}
	type closer = io.WriteCloser
	type pair struct {
		io.Writer
		io.Closer
	}
	for name, open := range map[string]func(io.Writer) closer{
		"gzip": func(w io.Writer) closer { return gzip.NewWriter(w) },
		"zstd": func(w io.Writer) closer { return assert.Must(zstd.NewWriter(w, zstd.WithEncoderConcurrency(1)))(t) },
		"xz":   func(w io.Writer) closer { return assert.Must(xz.WriterConfig{DictCap: 4096}.NewWriter(w))(t) },
		"lz4": func(w io.Writer) closer {
			z := lz4.NewWriter(w)
			assert.Is(t, z.Apply(lz4.BlockSizeOption(lz4.Block64Kb)), nil)
			return z
		},
		"zip": func(w io.Writer) closer {
			z := zip.NewWriter(w)
			assert.Must(z.Create("__MACOSX/._a.csv"))(t)
			return pair{assert.Must(z.Create("a.csv"))(t), z}
		},
		"tar": func(w io.Writer) closer {
			z := tar.NewWriter(w)
			assert.Is(t, z.WriteHeader(&tar.Header{Name: "./a.csv", Size: int64(len(text))}), nil)
			return z
		},
	} {
		var out bytes.Buffer
		w := open(&out)
		assert.Must(io.WriteString(w, text))(t)
		assert.Is(t, w.Close(), nil)
		forms[name] = out.Bytes()
	}
	return forms
}

func read(t *testing.T, r io.Reader) (string, error) {
	var out strings.Builder
	err := unpack.OnlyFile(t.Context(), r, func(plain io.Reader) error { return assert.ErrorOf(io.Copy(&out, plain)) })
	return out.String(), err
}

func TestEachFormGivesItsData(t *testing.T) {
	for name, data := range packed(t) {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, assert.Must(read(t, bytes.NewReader(data)))(t), text)
			if name != "zip" && name != "tar" {
				assert.Equal(t, assert.Must(read(t, bytes.NewReader(bytes.Repeat(data, 2))))(t), text+text)
			}
		})
	}
	assert.Equal(t, assert.Must(read(t, bytes.NewReader(append(packed(t)["gzip"], 0, 0, 0))))(t), text)
	assert.Equal(t, assert.Must(read(t, strings.NewReader("BZh9,v\n")))(t), "BZh9,v\n")
}

func TestNoFormThatIsCutShortPassesForWhole(t *testing.T) {
	for name, data := range packed(t) {
		first, step := 10, 1 // a shorter file does not show its form
		if name == "tar" {
			first, step = 384, 128
		}
		for size := first; size < len(data); size += step {
			if _, err := read(t, bytes.NewReader(data[:size])); !errors.Is(err, unpack.ErrBroken) {
				t.Errorf("%s cut to %d of %d bytes: %v", name, size, len(data), err)
			}
		}
	}
}

func TestJoinedArchivesAreNotReadInPart(t *testing.T) {
	var other bytes.Buffer
	z := zip.NewWriter(&other)
	assert.Must(z.Create("other.csv"))(t)
	assert.Is(t, z.Close(), nil)
	forms := packed(t)
	for _, joined := range [][]byte{bytes.Repeat(forms["tar"], 2), append(other.Bytes(), forms["zip"]...)} {
		_, err := read(t, bytes.NewReader(joined))
		assert.Says(t, err, "joined")
	}
}

func TestAFailedReadIsNotBlamedOnTheData(t *testing.T) {
	failure := errors.New("the disk is gone")
	data := bytes.Repeat(packed(t)["gzip"], 50)
	_, err := read(t, io.MultiReader(bytes.NewReader(data[:len(data)-3]), iotest.ErrReader(failure)))
	assert.Is(t, err, failure)
	assert.Equal(t, errors.Is(err, unpack.ErrBroken), false)
}
