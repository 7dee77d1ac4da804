package disk

import "os"

// A TempFile has no name where the system allows that, so that a crash leaves nothing of it.
type TempFile struct{ *os.File }

// CreateTemp makes a temporary file in the first of some folders that takes one.
func CreateTemp(folders ...string) (file TempFile, err error) {
	for _, folder := range folders {
		if file.File, err = os.CreateTemp(folder, "ringshard-*.tmp"); err == nil {
			_ = os.Remove(file.Name()) // where an open file cannot be removed, Discard does it
			break
		}
	}
	return file, Classify(err)
}

// Discard gives the file's room back. Nothing in it is needed, so a failure loses nothing.
func (f TempFile) Discard() {
	_ = f.Close()
	_ = os.Remove(f.Name())
}
