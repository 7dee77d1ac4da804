package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// An Owner is the user whom root gives the files that it makes in that user's store.
// Only root can give a file away, so for any other process, and for root's own
// stores, it is the zero Owner, which changes nothing.
type Owner struct{ uid, gid int }

// OwnerOf returns the owner of path or, if that does not exist yet, of its nearest parent.
func OwnerOf(path string) Owner {
	if os.Geteuid() != 0 {
		return Owner{}
	}
	info, err := os.Stat(nearestExisting(path))
	if err != nil {
		return Owner{}
	}
	if owner, _ := ownership(info); owner.uid != 0 {
		return owner
	}
	return Owner{}
}

// Give hands over what root owns of a file, or of a folder and all that is in it.
// It follows no link, since the owner could aim one at any of root's files.
func (o Owner) Give(path string) error {
	if o.uid == 0 {
		return nil
	}
	parent, err := os.OpenRoot(filepath.Dir(path))
	if err == nil {
		err = errors.Join(o.give(parent, filepath.Base(path)), parent.Close())
	}
	// A file system that refuses root the change does not keep owners apart either.
	if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return nil
	}
	return fmt.Errorf("give %s to user %d, who owns the store: %w", path, o.uid, err)
}

func (o Owner) give(parent *os.Root, name string) error {
	info, err := parent.Lstat(name)
	if err != nil {
		return err
	}
	if owner, links := ownership(info); owner.uid == 0 && (info.IsDir() || info.Mode().IsRegular() && links == 1) {
		if err := parent.Lchown(name, o.uid, o.gid); err != nil {
			return err
		}
	}
	if !info.IsDir() {
		return nil
	}
	entries, err := fs.ReadDir(parent.FS(), name)
	for _, entry := range entries {
		// An open engine removes files as it goes.
		if err := o.give(parent, name+"/"+entry.Name()); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return err
}

// MkdirAll is [MkdirAll], and gives away the folders that it creates.
func (o Owner) MkdirAll(dir string) error {
	top := ""
	for at, existing := dir, nearestExisting(dir); at != existing; at = filepath.Dir(at) {
		top = at
	}
	if err := MkdirAll(dir); err != nil || top == "" {
		return err
	}
	return o.Give(top)
}

// Dir returns the Folder at a path, in which all that root makes is given away at once.
func (o Owner) Dir(path string) Folder { return ownedDir{Dir(path), o} }

type ownedDir struct {
	Dir
	owner Owner
}

func (d ownedDir) Lock(create, readOnly bool) (io.Closer, error) {
	if create {
		if err := d.owner.MkdirAll(string(d.Dir)); err != nil {
			return nil, err
		}
	}
	lock, err := d.Dir.Lock(false, readOnly)
	if err != nil || readOnly {
		return lock, err
	}
	if err := d.owner.Give(d.path(LockName)); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

func (d ownedDir) Open(name string, flag int) (File, error) {
	f, err := d.Dir.Open(name, flag)
	if err != nil || flag == os.O_RDONLY {
		return f, err
	}
	if err := d.owner.Give(d.path(name)); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// NeedAccess returns an error if the owner is certain to be shut out of dir.
func (o Owner) NeedAccess(dir string) error {
	if o.uid == 0 {
		return nil
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		const othersMayEnter = 0o011 // a group or an access list may include the owner
		if info, err := os.Stat(dir); err == nil && info.Mode()&othersMayEnter == 0 {
			if owner, _ := ownership(info); owner.uid != o.uid {
				return fmt.Errorf("%w: user %d owns the store but cannot enter %s; give that user the folder, or choose another", fs.ErrPermission, o.uid, dir)
			}
		}
	}
	return nil
}

// nearestExisting returns path or, if that does not exist, its nearest parent that does.
func nearestExisting(path string) string {
	for {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) || path == filepath.Dir(path) {
			return path
		}
		path = filepath.Dir(path)
	}
}
