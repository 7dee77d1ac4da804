package bolt_test

import (
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend/backendtest"
	_ "github.com/ringshard/ringshard/backend/bolt"
)

func TestConformance(t *testing.T) {
	backendtest.Run(t, "bolt", func(t *testing.T) string { return filepath.Join(t.TempDir(), "bucket") })
}
