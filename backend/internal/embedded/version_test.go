package embedded

import (
	"runtime/debug"
	"testing"
)

func TestAVersionIsKnownOnlyIfItIsTheModulesOwnRelease(t *testing.T) {
	const module, cached = "example.org/kv", "/go/pkg/mod/example.org/kv@v1.0.0/db.go"
	listed := func(replace *debug.Module) []*debug.Module {
		return []*debug.Module{{Path: module + "/v2", Version: "v2.0.0"}, {Path: module, Version: "v1.0.0", Replace: replace}}
	}
	for name, c := range map[string]struct {
		dependencies []*debug.Module
		source, want string
	}{
		"listed":                   {listed(nil), "/app/vendor/example.org/kv/db.go", "v1.0.0"},
		"replaced by a version":    {listed(&debug.Module{Path: module, Version: "v0.9.0"}), cached, "v0.9.0"},
		"replaced by a fork":       {listed(&debug.Module{Path: "example.org/fork", Version: "v1.0.0"}), cached, ""},
		"replaced by a folder":     {listed(&debug.Module{Path: "../kv", Version: "(devel)"}), cached, ""},
		"unlisted, from the cache": {nil, cached, "v1.0.0"},
		"unlisted, trimmed":        {nil, "example.org/kv@v1.0.0/db.go", "v1.0.0"},
		"unlisted, a fork":         {nil, "fork.example.org/kv@v1.0.0/db.go", ""},
		"unlisted, vendored":       {nil, "/app/vendor/example.org/kv/db.go", ""},
	} {
		if got := versionIn(c.dependencies, module, c.source); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
