package memory_test

import (
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend/backendtest"
	_ "github.com/ringshard/ringshard/backend/memory"
)

func TestConformance(t *testing.T) {
	backendtest.Run(t, "memory", func(t *testing.T) string { return filepath.Join(t.TempDir(), "bucket") })
}
