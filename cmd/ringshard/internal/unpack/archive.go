package unpack

import (
	"archive/tar"
	"archive/zip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// A Member is a file, a folder or a link in an archive.
type Member struct {
	Name string // its path, with slashes
	Mode fs.FileMode
	// Open gives a regular file's data. It works only during the visit.
	Open func() (io.Reader, error)
}

func isZip(head string) bool {
	return strings.HasPrefix(head, "PK\x03\x04") || strings.HasPrefix(head, "PK\x05\x06")
}

// IsArchive reports whether head is the start of a zip or tar file.
func IsArchive(head string) bool {
	return isZip(head) || len(head) >= 265 && (head[257:263] == "ustar\x00" || head[257:265] == "ustar  \x00")
}

// Walk visits the members of an archive. It writes no file, so their names can do no harm.
func Walk(archive string, visit func(Member) error) error {
	f, err := os.Open(archive)
	if err != nil {
		return err
	}
	var head [4]byte
	if _, err = f.ReadAt(head[:], 0); err == nil && isZip(string(head[:])) {
		err = walkZip(f, visit)
	} else if err == nil {
		err = walkTar(f, visit)
	}
	return errors.Join(err, f.Close())
}

// A memberReader names the faults in a member's data.
type memberReader struct {
	io.Reader
	kind string
}

func (m memberReader) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // a wrapped EOF is an early end
		err = explainArchive(m.kind, err)
	}
	return n, err
}

func explainArchive(kind string, err error) error {
	if errors.As(err, new(*fs.PathError)) {
		return err
	}
	return broken(kind+" file", err)
}

func walkZip(f *os.File, visit func(Member) error) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	z, err := zip.NewReader(f, info.Size())
	if err != nil {
		return fmt.Errorf("%w or, if it is a workbook, save the sheet as CSV", explainArchive("zip", err))
	}
	// Package zip reads the last of several joined files, and takes the others for a prefix.
	if len(z.File) > 0 && !slices.ContainsFunc(z.File, isFirstIn(f)) {
		return errors.New("the zip file does not list its first member, as when several are joined: read each by itself")
	}
	z.RegisterDecompressor(zstd.ZipMethodWinZip, zstd.ZipDecompressor())
	for _, file := range z.File {
		var data io.ReadCloser
		open := func() (_ io.Reader, err error) {
			if file.Flags&1 != 0 {
				return nil, errors.New("the zip file is encrypted: unpack it first")
			}
			if data, err = file.Open(); errors.Is(err, zip.ErrAlgorithm) {
				return nil, fmt.Errorf("the zip file is compressed with method %d, which ringshard does not read: unpack it first", file.Method)
			} else if err != nil {
				return nil, explainArchive("zip", err)
			}
			return memberReader{data, "zip"}, nil
		}
		// Some Windows tools write backslashes, though the format forbids them.
		err := visit(Member{path.Clean(strings.ReplaceAll(file.Name, `\`, "/")), file.Mode(), open})
		if data != nil {
			_ = data.Close() // it only repeats the error of a read
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// isFirstIn returns a test for the member whose header starts a zip file.
func isFirstIn(f *os.File) func(*zip.File) bool {
	var header [30]byte           // it ends with the lengths of the two fields between it and the data
	_, _ = f.ReadAt(header[:], 0) // if this fails, no member matches
	start := int64(len(header)) + int64(binary.LittleEndian.Uint16(header[26:])) + int64(binary.LittleEndian.Uint16(header[28:]))
	return func(file *zip.File) bool {
		offset, err := file.DataOffset()
		return err == nil && offset == start
	}
}

func walkTar(f *os.File, visit func(Member) error) error {
	for t := tar.NewReader(f); ; {
		start, err := f.Seek(0, io.SeekCurrent)
		if err != nil {
			return err
		}
		h, err := t.Next()
		if errors.Is(err, io.EOF) {
			return checkTarEnd(f, start)
		} else if err != nil {
			return explainArchive("tar", err)
		}
		mode := h.FileInfo().Mode()
		switch h.Typeflag {
		case tar.TypeXGlobalHeader:
			continue
		case tar.TypeLink:
			mode |= fs.ModeSymlink // it has no data of its own
		}
		data := memberReader{t, "tar"}
		if err := visit(Member{path.Clean(h.Name), mode, func() (io.Reader, error) { return data, nil }}); err != nil {
			return err
		}
		if _, err := io.Copy(io.Discard, data); err != nil {
			return err
		}
	}
}

// checkTarEnd wants the two empty blocks after the last member, which ends at
// offset, and no data after them. Package tar insists on neither.
func checkTarEnd(f *os.File, offset int64) error {
	var size int
	for block := make([]byte, 32<<10); ; {
		n, err := f.ReadAt(block, offset+int64(size))
		size += n
		switch {
		case slices.ContainsFunc(block[:n], func(b byte) bool { return b != 0 }):
			return errors.New("the tar file goes on after its end, as several joined ones do: unpack it with tar --ignore-zeros")
		case errors.Is(err, io.EOF) && size < 1024:
			return broken("tar file", errors.New("its end is missing"))
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
	}
}

// Contents is what List found in an archive.
type Contents struct {
	Files int
	Names []string // of the first files
}

// List leaves out the files in which macOS keeps the attributes of others.
func List(archive string) (c Contents, err error) {
	err = Walk(archive, func(m Member) error {
		if base := path.Base(m.Name); m.Mode.IsRegular() && !strings.HasPrefix(base, "._") && base != ".DS_Store" {
			if c.Files++; len(c.Names) < 10000 {
				c.Names = append(c.Names, m.Name)
			}
		}
		return nil
	})
	return c, err
}

func (c Contents) String() string {
	return fmt.Sprintf("the archive has %d files, such as %.80q", c.Files, c.Names[:min(len(c.Names), 10)])
}

// ReadMember passes use the data of the one file of that name.
func ReadMember(archive, name string, use func(io.Reader) error) error {
	found := false
	err := Walk(archive, func(m Member) error {
		if m.Name != path.Clean(name) || !m.Mode.IsRegular() {
			return nil
		} else if found {
			return fmt.Errorf("the archive has more than one file named %q: unpack it first", name)
		}
		found = true
		data, err := m.Open()
		if err != nil {
			return err
		}
		return use(data)
	})
	if err == nil && !found {
		return fmt.Errorf("the archive has no file named %q: give its whole path", name)
	}
	return err
}
