// Package unpack reads compressed streams and archives. It tells them by their
// content, since a pipe has no name and files are often misnamed.
package unpack

import (
	"bufio"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/ulikunitz/xz"
)

// ErrBroken marks packed data that fails its own checks.
var ErrBroken = errors.New("is cut short or damaged")

// HeadSize is how many of a file's first bytes tell whether it is packed.
const HeadSize = 512

// MaxLayers bounds how often data may be packed, since a file can unpack to itself.
const MaxLayers = 4

// ErrTooDeep is the error for data beyond MaxLayers.
var ErrTooDeep = fmt.Errorf("it is packed more than %d times over: unpack it first", MaxLayers)

// A codec is a form of compression, named for its tool.
type codec struct {
	tool    string
	matches func(head string) bool
	open    func(io.Reader) (io.Reader, error)
}

func magic(prefix string) func(string) bool {
	return func(head string) bool { return strings.HasPrefix(head, prefix) }
}

var codecs = []codec{
	{"gzip", magic("\x1f\x8b"), openGzip},
	{"xz", magic("\xfd7zXZ\x00"), func(r io.Reader) (io.Reader, error) { return xz.NewReader(&xzInput{r: r}) }},
	{"lz4", magic("\x04\x22\x4d\x18"), func(r io.Reader) (io.Reader, error) { return lz4.NewReader(r), nil }},
	// Text may start with "BZh", so the mark of the first block, or of the end, must follow.
	{"bzip2", regexp.MustCompile(`^BZh[1-9](1AY&SY|\x17rE8P)`).MatchString, func(r io.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }},
	{"zstd", isZstd, func(r io.Reader) (io.Reader, error) {
		// Without concurrency the decoder starts no goroutine, and needs no Close.
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
	}},
}

// A gzipReader reads joined gzip streams. As the tool does, it allows zeros after
// them, with which a tape or dd fills the last block.
type gzipReader struct {
	in     *bufio.Reader
	stream gzip.Reader
}

func openGzip(r io.Reader) (io.Reader, error) {
	g := &gzipReader{in: bufio.NewReader(r)}
	return g, g.nextStream()
}

func (g *gzipReader) nextStream() error {
	for {
		if b, err := g.in.ReadByte(); err != nil {
			return err
		} else if b != 0 {
			_ = g.in.UnreadByte() // it follows a ReadByte
			err := g.stream.Reset(g.in)
			g.stream.Multistream(false)
			return err
		}
	}
}

func (g *gzipReader) Read(p []byte) (int, error) {
	n, err := g.stream.Read(p)
	if errors.Is(err, io.EOF) {
		err = g.nextStream()
	}
	return n, err
}

// An xzInput fails unless it ends as an xz stream does, with the footer's magic and
// any padding. Package xz takes data that is cut between two blocks for whole.
type xzInput struct {
	r       io.Reader
	last    byte
	atMagic bool
}

func (x *xzInput) Read(p []byte) (int, error) {
	n, err := x.r.Read(p)
	for _, b := range p[:n] {
		x.atMagic, x.last = x.last == 'Y' && b == 'Z' || x.atMagic && b == 0, b
	}
	if errors.Is(err, io.EOF) && !x.atMagic {
		return n, errors.New("its footer is missing")
	}
	return n, err
}

// isZstd also knows the skippable frame that pzstd writes first.
func isZstd(head string) bool {
	return strings.HasPrefix(head, "\x28\xb5\x2f\xfd") || len(head) >= 4 && head[0]&0xf0 == 0x50 && head[1:4] == "\x2a\x4d\x18"
}

func codecOf(head string) (codec, bool) {
	if i := slices.IndexFunc(codecs, func(c codec) bool { return c.matches(head) }); i >= 0 {
		return codecs[i], true
	}
	return codec{}, false
}

// IsCompressed reports whether Stream would change data that starts with head.
func IsCompressed(head string) bool {
	_, found := codecOf(head)
	return found
}

// Stream returns the data of r, without any gzip, zstd, bzip2, xz or lz4 around it.
func Stream(r io.Reader) (*bufio.Reader, error) {
	for range MaxLayers + 1 {
		in := bufio.NewReaderSize(r, 64<<10)
		head, err := in.Peek(HeadSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		c, found := codecOf(string(head))
		if !found {
			return in, nil
		}
		d := &decoder{tool: c.tool, packed: watchedReader{Reader: in}}
		if d.plain, err = c.open(&d.packed); err != nil {
			return nil, d.explain(err)
		}
		r = d
	}
	return nil, ErrTooDeep
}

// A watchedReader keeps its failure, so that it is not blamed on the data.
type watchedReader struct {
	io.Reader
	failure error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		w.failure = err
	}
	return n, err
}

// A decoder removes one layer of compression. Once it has ended, it keeps giving the same error.
type decoder struct {
	tool   string
	packed watchedReader
	plain  io.Reader
	end    error
}

func (d *decoder) Read(p []byte) (n int, err error) {
	if d.end != nil {
		return 0, d.end
	}
	n, d.end = d.plain.Read(p)
	if d.end != nil && d.end != io.EOF { //nolint:errorlint // a wrapped EOF is an early end
		d.end = d.explain(d.end)
	}
	return n, d.end
}

func (d *decoder) explain(err error) error {
	switch {
	case d.packed.failure != nil:
		return d.packed.failure
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return errors.New("it is compressed with a window that needs too much memory: pipe it in through zstd -dc --long=31")
	case errors.Is(err, zstd.ErrUnknownDictionary), strings.Contains(err.Error(), "filter"):
		return fmt.Errorf("it is compressed with a setting that only %[1]s itself reads (%[2]s): pipe it in through %[1]s -dc", d.tool, err.Error())
	}
	return broken(d.tool+"-compressed data", err)
}

// broken does not wrap cause, which callers could take for the end of the data.
func broken(what string, cause error) error {
	return fmt.Errorf("the %s %w (%s): use another copy", what, ErrBroken, cause.Error())
}
