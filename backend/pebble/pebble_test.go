package pebble_test

import (
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend/backendtest"
	_ "github.com/ringshard/ringshard/backend/pebble"
)

func TestConformance(t *testing.T) {
	backendtest.Run(t, "pebble", func(t *testing.T) string { return filepath.Join(t.TempDir(), "bucket") })
}
