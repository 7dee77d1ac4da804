package standin

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

const (
	killVariable = "RINGSHARD_TEST_KILL_AT"
	killedStatus = 9
	// No data folder can be renamed out of a folder of this name.
	otherDisk = "other-disk"
)

var key, errTimeout = []byte("k"), errors.New("timeout")

func TestMain(m *testing.M) {
	renameFolder = func(from, to string) error {
		if filepath.Base(filepath.Dir(from)) == otherDisk && filepath.Dir(from) != filepath.Dir(to) {
			return syscall.EXDEV
		}
		return os.Rename(from, to)
	}
	if at := os.Getenv(killVariable); at != "" {
		Reached = func(step Step) {
			if string(step) == at {
				os.Exit(killedStatus)
			}
		}
		_, err := open(os.Args[1], small())
		fmt.Println("the step was not reached:", err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// killOpening opens a path in a process that ends at a step, with no cleaning up.
func killOpening(t *testing.T, path string, at Step) {
	t.Helper()
	child := exec.Command(os.Args[0], path)
	child.Env = append(os.Environ(), killVariable+"="+string(at))
	if out, _ := child.CombinedOutput(); child.ProcessState.ExitCode() != killedStatus {
		t.Fatalf("at %s: %s", at, out)
	}
}

func small() store.Options { return store.Options{Buckets: 1, Tokens: 4, Memory: 256 << 10} }

// A text is the database of the imaginary library of these tests. It becomes the value of one key.
type text struct{ *File }

func (f text) Fill(s *store.Store) error {
	data, err := os.ReadFile(f.Name())
	return errors.Join(err, s.Put(background, key, data))
}

func (f text) Size() int64 { return f.Info.Size() }

func (f text) Release() { _ = f.Close() }

type database struct {
	*store.Store
	place *Place
}

func (db database) Close() error { return errors.Join(db.Store.Close(), db.place.Close()) }

// open does what a library's Open does.
func open(path string, options store.Options) (db database, err error) {
	site := &Site{Path: disk.RealPath(path), Options: options, Patience: NewPatience(time.Millisecond, errTimeout)}
	for err = site.CheckOutside(); err == nil || errors.Is(err, ErrReplaced); {
		var file *File
		if file, err = site.Lock(func() (*os.File, error) { return os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600) }, false); err != nil {
			break
		}
		if m, failed := marker.Read(file); failed != nil {
			_, err = site.Create(file.Info, text{file})
		} else if db.place, err = site.Enter(file, m); err == nil {
			options.MustExist = true
			if db.Store, err = store.Open(background, db.place.Folder(), &options); err == nil {
				db.place.Tidy()
				return db, nil
			}
		}
		_ = file.Close()
	}
	return db, err
}

func ok(t *testing.T, errs ...error) {
	t.Helper()
	assert.Is(t, errors.Join(errs...), nil)
}

// newRoot returns a function that gives paths in a new folder, and makes the folders above them.
func newRoot(t *testing.T) func(name string) string {
	t.Parallel()
	root := disk.RealPath(t.TempDir())
	if info := assert.Must(os.Stat(root))(t); disk.Links(info) == 0 {
		t.Skip("this system does not count a file's names")
	}
	return func(name string) string {
		path := filepath.Join(root, name)
		ok(t, os.MkdirAll(filepath.Dir(path), 0o755))
		return path
	}
}

func write(t *testing.T, path, value string) string {
	t.Helper()
	db := assert.Must(open(path, small()))(t)
	ok(t, db.Put(background, key, []byte(value)), db.Close())
	return path
}

// read opens a database for writing too.
func read(t *testing.T, path string) string {
	t.Helper()
	db := assert.Must(open(path, small()))(t)
	value, err := db.Get(background, key)
	ok(t, err, db.Close())
	return string(value)
}

func refusal(path string) error { return assert.ErrorOf(open(path, small())) }

func folderOf(t *testing.T, path string) string { return assert.Must(marker.Resolve(path))(t) }

// copyBytes copies a file as cp does, so that a target which exists stays the same file.
func copyBytes(t *testing.T, from, to string) {
	ok(t, os.WriteFile(to, assert.Must(os.ReadFile(from))(t), 0o600))
}

func compact(t *testing.T, from, to string, fromOptions store.Options) {
	t.Helper()
	source, target := assert.Must(open(from, fromOptions))(t), assert.Must(open(to, small()))(t)
	ok(t, target.Put(background, key, assert.Must(source.Get(background, key))(t)))
	target.place.NoteCompactedFrom(source.place, Digest(source.Store))
	ok(t, source.Close(), target.Close())
}

// beside lists the folder of a path, with a slash in place of the suffix of each data folder.
func beside(t *testing.T, path string) string {
	names := assert.Must(disk.Dir(filepath.Dir(path)).List())(t)
	for i, name := range names {
		if marker.IsFolderName(name) {
			names[i] = marker.Folder(name).Namesake() + "/"
		}
	}
	return strings.Join(names, " ")
}
