package archivefile

import (
	"bytes"
	"encoding/binary"
	"io"
	"runtime"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestALargePieceIsKeptOnlyIfItIsSound(t *testing.T) {
	sound := make([]byte, trustedSize, trustedSize+8)
	sound = binary.BigEndian.AppendUint64(sound, checksum("log/1", sound))
	data := assert.Must(Load("log/1", func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(sound)), nil }))(t)
	assert.Equal(t, bytes.Equal(data, sound) && Intact("log/1", data), true)

	const bloated = 512 << 20
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := Load("log/1", func() (io.ReadCloser, error) { return io.NopCloser(io.LimitReader(zeros{}, bloated)), nil })
	runtime.ReadMemStats(&after)
	assert.Is(t, err, backend.ErrCorrupt, "log/1")
	assert.Equal(t, after.TotalAlloc-before.TotalAlloc < bloated/2, true)
}
