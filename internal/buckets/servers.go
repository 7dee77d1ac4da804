package buckets

import (
	"context"

	"github.com/ringshard/ringshard/internal/format/manifest"
)

// FollowServers lets the URLs that were given at the opening replace those of m's servers that have moved.
func (config Config) FollowServers(ctx context.Context, m *manifest.Manifest) error {
	names := map[string]string{}
	for _, serial := range m.InUse() {
		if entry := m.Bucket(serial); entry.Commit != 0 {
			names[entry.Place] = bucketName(m.Shape.ID, entry.Serial)
		}
	}
	return config.Places.Follow(ctx, config.Logger, names)
}
