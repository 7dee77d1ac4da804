package badger_test

import (
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend/backendtest"
	_ "github.com/ringshard/ringshard/backend/badger"
)

func TestConformance(t *testing.T) {
	backendtest.Run(t, "badger", func(t *testing.T) string { return filepath.Join(t.TempDir(), "bucket") })
}
