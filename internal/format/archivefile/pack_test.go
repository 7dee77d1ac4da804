package archivefile

import (
	"bytes"
	"compress/flate"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestOnlyWhatShrinksIsCompressedAndAllInflatesAlike(t *testing.T) {
	noise := make([]byte, 6*65535)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // it cannot fail
	mixed := append(bytes.Clone(noise), make([]byte, len(noise)/2)...)
	for name, c := range map[string]struct {
		body    []byte
		packing Packing
		stored  bool
	}{
		"nothing":           {nil, Stored, true},
		"zeros, if asked":   {make([]byte, 70_000), Stored, true},
		"noise":             {noise, Compressed, true},
		"noise, then zeros": {mixed, Compressed, false},
	} {
		t.Run(name, func(t *testing.T) {
			packed := assert.Must(pack(nil, c.body, c.packing))(t)
			assert.Equal(t, bytes.Equal(packed, appendStored(nil, c.body)), c.stored)
			inflated := assert.Must(io.ReadAll(flate.NewReader(bytes.NewReader(packed))))(t)
			assert.Equal(t, bytes.Equal(inflated, c.body), true)
		})
	}
}
