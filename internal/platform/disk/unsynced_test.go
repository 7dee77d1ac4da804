package disk_test

import (
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A syncLog is a folder that lists its syncs.
type syncLog struct {
	disk.Folder
	synced []string
}

func (l *syncLog) Sync() error {
	l.synced = append(l.synced, "folder")
	return l.Folder.Sync()
}

func (l *syncLog) Open(name string, flag int) (disk.File, error) {
	f, err := l.Folder.Open(name, flag)
	return loggedFile{f, l, name}, err
}

type loggedFile struct {
	disk.File
	log  *syncLog
	name string
}

func (f loggedFile) Sync() error {
	f.log.synced = append(f.log.synced, f.name)
	return f.File.Sync()
}

func TestFlushSyncsEachFileOnceUnderItsLastNameAndThenTheFolder(t *testing.T) {
	log := &syncLog{Folder: disk.Dir(t.TempDir())}
	folder := &disk.Unsynced{Folder: log}
	for _, name := range []string{"a", "b", "a"} {
		assert.Is(t, disk.Replace(folder, name, strings.NewReader(name)), nil)
	}
	assert.Equal(t, len(log.synced), 0)
	assert.Is(t, folder.Flush(), nil)
	assert.Equal(t, strings.Join(log.synced, " "), "a b folder")
}
