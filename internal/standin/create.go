package standin

// This file puts a marker in the place of an empty file, or of an original that is converted:
//
//  1. Write the marker as a draft, and sync it. Its lock admits one process.
//  2. Make the store in the folder that it names, fill it, and close it.
//  3. Give the original a second name, in that folder.
//  4. Rename the draft over the file.
//
// Until the last step the path holds the unchanged file. A draft that is found later was never
// renamed, so its folder was never a database, and is removed. The draft lies in a folder of its
// own, so that a program which opens every file beside its databases never meets it.

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/store"
)

const (
	// OriginalName is that of a converted file, in the data folder.
	OriginalName = "bbolt-original"

	draftSuffix = ".ringshard-draft"
	// Format 2 kept the draft and the original beside the marker.
	oldDraftSuffix, oldOriginalSuffix = ".ringshard" + disk.TempSuffix, "." + OriginalName
)

// A Content is what a new database starts with.
type Content interface {
	// Fill puts it into an empty store, and checks the result.
	Fill(*store.Store) error
	// Size returns about how many bytes of keys and values Fill stores.
	Size() int64
	// Release closes the file at the path, on a system that cannot replace an open one.
	Release()
}

// Create replaces the file at the path, in which the caller lets nobody write, by a marker. It returns
// where it has kept the file, unless that was empty. It does nothing if another process replaces it first.
func (s *Site) Create(file fs.FileInfo, content Content) (kept string, err error) {
	if kept, err = s.create(file, content); err == nil || err == s.expired { //nolint:errorlint // programs compare a timeout with ==
		return kept, err
	}
	if file.Size() > 0 {
		return "", fmt.Errorf("convert %s, which is unchanged: %w", s.Path, disk.Classify(err))
	}
	return "", fmt.Errorf("create %s: %w", s.Path, disk.Classify(err))
}

func (s *Site) create(file fs.FileInfo, content Content) (kept string, err error) {
	if disk.MountPoint(s.Path) == s.Path {
		return "", errors.New("the file is mounted alone, and the data must lie beside it: mount the folder that holds it")
	}
	s.dropOldDraft()
	draft, err := s.lockDraft()
	if err != nil {
		return "", err
	}
	defer s.dropDraft(draft)
	if err := s.discard(draft); err != nil || !LeadsTo(s.Path, file) {
		return "", err
	}
	if err := s.checkSoleName(); err != nil {
		return "", err
	}
	if kept, err = s.build(draft, file, content); err != nil {
		return "", err
	}
	if !RenamesOpenFiles {
		content.Release()
		_ = draft.Close() // it has been synced
	}
	if err := os.Rename(draft.Name(), s.Path); err != nil {
		return "", err
	}
	Reached(Placed)
	return kept, nil
}

func (s *Site) lockDraft() (*File, error) {
	dir := marker.Sibling(s.Path, draftSuffix)
	draft, err := s.Lock(func() (*os.File, error) {
		for {
			if err := os.Mkdir(dir, disk.DirMode); err != nil && !errors.Is(err, fs.ErrExist) {
				return nil, fmt.Errorf("the data needs a folder beside the file: %w", err)
			}
			file, err := openDraft(dir)
			if !errors.Is(err, fs.ErrNotExist) { // or else the process before has just removed the folder
				return file, err
			}
		}
	}, false)
	if err != nil {
		_ = os.Remove(dir) // if it is empty
	}
	return draft, err
}

// openDraft follows no link, which could lead it to empty another file.
func openDraft(dir string) (*os.File, error) {
	path := filepath.Join(dir, "marker")
	if info, err := os.Lstat(dir); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is in the way: remove it", dir)
	}
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is in the way: remove it", path)
	}
	if err := disk.OwnerOf(filepath.Dir(dir)).Give(dir); err != nil {
		return nil, err
	}
	return os.OpenFile(path, os.O_RDWR|os.O_CREATE, disk.FileMode)
}

// dropDraft unlocks a draft. Unless it has been renamed, it goes with all that was built for it.
// What cannot be removed now is left to the next opening.
func (s *Site) dropDraft(draft *File) {
	if LeadsTo(draft.Name(), draft.Info) && s.discard(draft) == nil {
		if !RenamesOpenFiles {
			_ = draft.Close()
		}
		_ = os.Remove(draft.Name())
	}
	_ = draft.Close()
	_ = os.Remove(marker.Sibling(s.Path, draftSuffix)) // unless the next process has its draft there
}

// dropDrafts removes what killed processes have left at a path that has a marker by now.
func (s *Site) dropDrafts() {
	if exists(marker.Sibling(s.Path, draftSuffix)) {
		if draft, err := s.lockDraft(); err == nil {
			s.dropDraft(draft)
		}
	}
	s.dropOldDraft()
}

func (s *Site) dropOldDraft() {
	if info, err := os.Lstat(s.Path + oldDraftSuffix); err == nil && info.Mode().IsRegular() {
		if draft, err := s.Lock(func() (*os.File, error) { return os.Open(s.Path + oldDraftSuffix) }, false); err == nil {
			s.dropDraft(draft)
		}
	}
}

// discard removes the store that a draft names, if it names one.
func (s *Site) discard(draft *File) error {
	text, err := os.Open(draft.Name())
	if err != nil {
		return err
	}
	m, err := marker.Read(text)
	if _ = text.Close(); err != nil {
		return nil // it was cut short, before any folder was made
	}
	// A copy of a whole folder of files can have caught the marker under both its names.
	folder := marker.Folder(m.Beside(s.Path))
	if slices.ContainsFunc(folder.Markers(), func(path string) bool { return path != draft.Name() }) {
		return nil
	}
	_ = destroy(folder, s.Options) // at worst, files that nothing uses are left on other disks
	return os.RemoveAll(string(folder))
}

// destroy removes the shards of a closed store, wherever they are, and then its manifest.
func destroy(folder marker.Folder, given store.Options) error {
	// It may have been made with other options, so these name no shape.
	options := placesOf(given)
	s, err := store.Open(background, string(folder), &options)
	if errors.Is(err, store.ErrNoStore) && IsStore(string(folder)) {
		// The shards of a store that was only half made, or half removed, go when another is made in its place.
		// That stays in the folder, and needs of the other places only their passwords.
		options.Servers = slices.DeleteFunc(slices.Concat(given.Locations, given.Servers), func(at string) bool { return !locator.IsURL(at) })
		options.MustExist, options.Buckets, options.Locations = false, 1, nil
		s, err = store.Open(background, string(folder), &options)
	}
	if err != nil {
		return err
	}
	return core.Of(s).Destroy(background)
}

// placesOf returns the options that it takes to reach an existing store of any shape.
func placesOf(given store.Options) store.Options {
	return store.Options{Locations: given.Locations, Servers: given.Servers, Memory: given.Memory, Logger: given.Logger, MustExist: true}
}

// checkSoleName refuses a file that has a second name beside it. That would stay behind, as a database of its own.
func (s *Site) checkSoleName() error {
	count, linked := s.names()
	for _, folder := range linked { // the file was that folder's marker, until it was overwritten
		_ = folder.Unlink() // or else the folder only keeps the file's room
	}
	if count < 2 {
		return nil
	}
	dir := filepath.Dir(s.Path)
	names, _ := disk.Dir(dir).List() // the warning will do for a folder that cannot be listed
	for _, name := range names {
		other := filepath.Join(dir, name)
		info, err := os.Lstat(other)
		if err == nil && other != s.Path && LeadsTo(s.Path, info) && !strings.HasPrefix(other, s.Path+oldOriginalSuffix) {
			return fmt.Errorf("%s is a hard link to the same file, and would not see later writes: remove it, or make it a copy", other)
		}
	}
	s.log().Warn("ringshard: the file has a hard link elsewhere, which will not see later writes", "path", s.Path)
	return nil
}

// names returns how many names a program has given to the file at the path, and the data folders beside it that have a link to it.
func (s *Site) names() (count int, linked []marker.Folder) {
	info, err := os.Stat(s.Path)
	if err != nil || disk.Links(info) < 2 {
		return 1, nil
	}
	linked = slices.DeleteFunc(marker.FoldersIn(filepath.Dir(s.Path)), func(f marker.Folder) bool { return !f.IsLinkedTo(s.Path) })
	return int(disk.Links(info)) - len(linked), linked
}

// build takes the first three steps, and returns the original's second name.
func (s *Site) build(draft *File, like fs.FileInfo, content Content) (kept string, err error) {
	m := marker.New(s.Path)
	for exists(m.Beside(s.Path)) {
		m = marker.New(s.Path)
	}
	if err := s.writeMarker(draft.File, m, like); err != nil {
		return "", err
	}
	if err := disk.SyncDir(filepath.Dir(draft.Name())); err != nil {
		return "", err
	}
	Reached(Drafted)
	folder, owner := marker.Folder(m.Beside(s.Path)), disk.OwnerOf(s.Path)
	if err := owner.MkdirAll(string(folder)); err != nil { // that also syncs the name of the draft's folder
		return "", err
	}
	// These two are only names, which the store syncs with its own.
	_ = folder.LinkFirst(draft.Name()) // some file systems have no links
	shared, err := owner.Dir(string(folder)).Open(disk.SharedName, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err == nil {
		err = shared.Close()
	}
	if err != nil {
		return "", err
	}
	s.share(folder, like)
	if err := Fill(string(folder), s.buildOptions(), content); err != nil {
		return "", err
	}
	if err := folder.Claim(s.Path); err != nil {
		return "", err
	}
	Reached(Filled)
	if !LeadsTo(s.Path, like) {
		return "", errors.New("another file has taken its place meanwhile")
	}
	if like.Size() == 0 {
		return "", nil
	}
	defer Reached(Kept)
	return s.keepOriginal(folder, like)
}

// buildOptions returns the options of a store that does not count until it has been closed.
// They are only those that shape it: one that may be discarded must not move, or claim an archive.
func (s *Site) buildOptions() store.Options {
	given := &s.Options
	// The journal grows with the memory, so on a tight disk a small budget leaves the room to the data.
	const roomPerMemory, leastMemory, usualMemory = 8, 1 << 20, 256 << 20
	memory := cmp.Or(given.Memory, usualMemory)
	room := headroom.Available(background, filepath.Dir(s.Path), roomPerMemory*min(memory, 1<<40), headroom.Data)
	memory = min(memory, max(room/roomPerMemory, leastMemory))
	return store.Options{
		Buckets: given.Buckets, Window: given.Window, First: given.First, Tokens: given.Tokens, Engine: given.Engine,
		Locations: given.Locations, Servers: given.Servers, Memory: memory, Logger: given.Logger, Ordered: true, Relaxed: true,
	}
}

// Fill makes a store with some content, and leaves it closed. After a failure, the caller removes the folder.
// If the options give no shape or places, the store starts on one bucket, unless it is large enough to spread at once.
func Fill(folder string, options store.Options, content Content) error {
	shaped := cmp.Or(options.Buckets, options.Window, options.First, options.Tokens, len(options.Locations)) != 0
	if !shaped && content.Size() < core.SpreadAt {
		core.StartSmall(&options)
	}
	if content.Size() > 0 || len(options.Locations) > 0 {
		return fill(folder, options, content)
	}
	// The order of a store's syncs only serves to open it after a crash, and to find its shards elsewhere.
	unsynced := &disk.Unsynced{Folder: disk.OwnerOf(folder).Dir(folder)}
	core.UseFolder(&options, unsynced)
	if err := fill(folder, options, content); err != nil {
		return err
	}
	return unsynced.Flush()
}

func fill(folder string, options store.Options, content Content) error {
	s, err := store.Open(background, folder, &options)
	if err != nil {
		return err
	}
	if err := content.Fill(s); err != nil {
		_ = core.Of(s).Destroy(background) // the failure that counts is the first
		return err
	}
	return core.Of(s).CloseNew()
}

// writeMarker makes a file hold a marker, durably, with the mode and the owners of the one that it is to replace.
func (s *Site) writeMarker(file *os.File, m marker.Marker, like fs.FileInfo) error {
	if err := file.Truncate(0); err != nil {
		return err
	}
	if _, err := file.WriteAt(m.Encode(), 0); err != nil {
		return err
	}
	if err := disk.OwnerOf(s.Path).Give(file.Name()); err != nil {
		return err
	}
	imitate(file, like)
	return file.Sync()
}

// imitate gives a file another's mode and group, as far as the file system has those and the user may.
func imitate(file *os.File, like fs.FileInfo) {
	mode := like.Mode().Perm()
	if info, err := file.Stat(); err == nil && disk.GroupOf(info) != disk.GroupOf(like) && file.Chown(-1, disk.GroupOf(like)) != nil {
		mode = mode&^0o070 | (mode&0o007)<<3 // the group that it has is not the one that was meant
	}
	_ = file.Chmod(mode)
}

// keepOriginal gives the file a second name in the data folder, or a copy where the file system has no links.
func (s *Site) keepOriginal(folder marker.Folder, file fs.FileInfo) (string, error) {
	kept := folder.Path(OriginalName)
	if os.Link(s.Path, kept) != nil {
		if err := headroom.Check(background, string(folder), file.Size(), headroom.Data); err != nil {
			return "", err
		}
		if err := copyFile(s.Path, kept, file); err != nil {
			return "", err
		}
	}
	return kept, disk.SyncDir(string(folder))
}
