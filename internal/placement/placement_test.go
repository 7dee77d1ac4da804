package placement_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

var (
	ctx      = context.Background()
	is, says = assert.Is, assert.Says
)

func siteAt(t *testing.T, home string, search ...string) placement.Site {
	return placement.Site{Places: assert.Must(locator.NewResolver(home))(t), Logger: slog.New(slog.DiscardHandler), Search: search}
}

// storeAt returns the manifest of a store with one bucket, which is an empty file at a place.
func storeAt(t *testing.T, site placement.Site, place string) *manifest.Manifest {
	entry := manifest.Bucket{Engine: "bolt", Place: place, Commit: 1}
	m := &manifest.Manifest{State: manifest.Ready, Home: site.HomeFolder(), Buckets: []manifest.Bucket{entry}}
	m.Layout.Buckets, m.Layout.Places = []int{0}, []string{place}
	is(t, os.WriteFile(assert.Must(placement.Locate(site.Places, m.Shape.ID, entry))(t), nil, 0o600), nil)
	site.NoteFolders(m)
	return m
}

func TestAMarkerClaimsItsHomeForAsLongAsItsBucketsAreThere(t *testing.T) {
	disk := t.TempDir()
	site, neighbour := siteAt(t, t.TempDir(), disk), siteAt(t, t.TempDir(), disk)
	m, markers := storeAt(t, site, disk), site.Markers()
	markers.Update(ctx, m, nil)
	says(t, site.CheckUnclaimed(ctx, m), "belongs to a store that was here")
	is(t, neighbour.CheckUnclaimed(ctx, m), nil)

	m.Buckets = nil
	markers.Update(ctx, m, nil)
	is(t, site.CheckUnclaimed(ctx, m), nil)
	assert.Equal(t, len(assert.Must(filepath.Glob(disk+"/ringshard-home-*"))(t)), 0)
}

func TestMarkersFollowAHomeThatMoves(t *testing.T) {
	disk := t.TempDir()
	former, present := siteAt(t, t.TempDir(), disk), siteAt(t, t.TempDir(), disk)
	m := storeAt(t, former, disk)
	former.Markers().Update(ctx, m, nil)
	present.MoveMarkers(ctx, m, former.HomeFolder())
	is(t, former.CheckUnclaimed(ctx, m), nil)
	says(t, present.CheckUnclaimed(ctx, m), "belongs to a store that was here")
}

func TestOnlyARecognizedBucketIsFoundInAnotherFolder(t *testing.T) {
	was, now := t.TempDir(), t.TempDir()+"/now"
	site := siteAt(t, t.TempDir(), now)
	m := storeAt(t, site, was)
	is(t, os.Rename(was, now), nil)
	assert.Equal(t, site.FindMoved(m, func(manifest.Bucket) bool { return false }), m)
	found := site.FindMoved(m, func(manifest.Bucket) bool { return true })
	assert.Equal(t, found.Buckets[0].Place, now)
	assert.Equal(t, found.Layout.Places[0], now)
	assert.Equal(t, m.Buckets[0].Place, was)
}

func TestANewFolderIsMadeButOneThatHasGoneIsNot(t *testing.T) {
	site, disk, fresh := siteAt(t, t.TempDir()), t.TempDir(), t.TempDir()+"/a/b"
	m := storeAt(t, site, disk)
	is(t, errors.Join(site.PrepareFolder(m, fresh), os.RemoveAll(disk)), nil)
	assert.Equal(t, placement.Absent(fresh), false)
	says(t, site.PrepareFolder(m, disk), "mount its disk")
	assert.Equal(t, placement.Absent(disk), true)
}
