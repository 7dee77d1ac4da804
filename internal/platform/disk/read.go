package disk

import (
	"errors"
	"io"
	"os"
)

// ReadStart returns a file's first limit bytes. It is for small files, which damage can give any size.
func ReadStart(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(f, limit))
	return data, errors.Join(err, f.Close())
}
