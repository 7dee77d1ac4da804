package mover

import (
	"testing"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
)

var spreadShape = manifest.Shape{Buckets: 2, Window: 2, Tokens: 24}

func TestAnAbortedMoveDoesNotDecideWhereTheNextPutsItsBuckets(t *testing.T) {
	onShapes(t, func(t *testing.T, shape manifest.Shape) {
		for want, move := range map[string]rebalance.Move{"/ /a /a /": spread, "/ /a /a / /a": expand(5), "/ /a /": resize(3), "/a /a /": drain(0)} {
			r := newRig(t, shape, 40)
			r.interrupt(1, spread, plain)
			r.add(5)
			r.finish(abort, plain)
			r.finish(move, rebalance.Options{Locations: r.folders("a"), Engine: "memory"})
			assert.Equal(r, r.places(), want)
			for _, entry := range r.manifest().Buckets {
				assert.Equal(r, entry.Engine == "memory", entry.Place == "a")
			}
			r.sound()
		}
	})
}

func TestNewBucketsAvoidThePlacesThatTheStoreHasLeft(t *testing.T) {
	for name, c := range map[string]struct {
		shape  manifest.Shape
		places []string
		leave  func(*rig)
		want   string
	}{
		"by relocating each bucket": {spreadShape, []string{"a"}, func(r *rig) {
			r.finish(relocateOne(0), r.to("b"))
			r.finish(relocateOne(1), r.to("c"))
		}, "/b /c /b /c"},
		"its own folder": {spreadShape, nil, func(r *rig) {
			r.finish(rebalance.Move{Kind: rebalance.Relocate, IDs: []int{0, 1}}, r.to("b"))
		}, "/b /b /b /b"},
		"by draining":  {spreadShape, []string{"a", "b"}, func(r *rig) { r.finish(drain(0), plain) }, "/b /b /b /b"},
		"by shrinking": {spreadShape, []string{"a", "b"}, func(r *rig) { r.finish(resize(1), plain) }, "/a /a /a /a"},
		"with buckets outside the window": {keyShape, []string{"a"}, func(r *rig) {
			r.finish(relocateOne(3), r.to("b"))
			r.finish(relocateOne(0), r.to("b"))
		}, "/b /b /b /b"},
		"under an earlier release": {spreadShape, []string{"a"}, func(r *rig) {
			r.finish(relocate, r.to("b"))
			assert.Is(r, r.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
				m := w.Manifest().Clone()
				m.Layout.Places = []string{"a"}
				return w.Save(ctx, m)
			}), nil)
		}, "/b /b /b /b"},
		"but not one that it has yet to use": {spreadShape, []string{"a", "b", "c"}, func(*rig) {}, "/a /b /c /a"},
		"nor one that an abort has returned to": {spreadShape, []string{"a"}, func(r *rig) {
			r.interrupt(1, relocate, r.to("b"))
			r.finish(abort, plain)
		}, "/a /a /a /a"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.shape, 40, c.places...)
			c.leave(r)
			r.crash()
			r.finish(resize(4), plain)
			assert.Equal(r, r.places(), c.want)
			r.sound()
		})
	}
}

func TestNewBucketsAvoidAnEngineThatTheStoreHasLeft(t *testing.T) {
	r := newRig(t, spreadShape, 10)
	r.finish(relocateOne(0), rebalance.Options{Engine: "memory"})
	r.finish(relocateOne(1), rebalance.Options{Engine: "memory"})
	r.finish(resize(3), plain)
	assert.Equal(r, r.manifest().Buckets[2].Engine, "memory")
}
