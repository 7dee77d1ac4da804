package disk

import "path/filepath"

// RealPath returns an absolute path with its links followed, as far as it exists.
func RealPath(path string) string {
	if followed, err := filepath.EvalSymlinks(path); err == nil {
		return followed
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(RealPath(parent), filepath.Base(path))
	}
	return path
}

// MountPoint returns where the file system is mounted that holds, or would hold,
// an absolute path. For the root file system it returns "".
func MountPoint(path string) string {
	for dir := RealPath(path); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if isMountRoot(dir) {
			return dir
		}
		here, err := spaceAt(dir)
		if above, failed := spaceAt(filepath.Dir(dir)); err == nil && failed == nil && here.Device != above.Device {
			return dir
		}
	}
	return ""
}

// Within reports whether path is dir or lies below it, by their names alone.
func Within(dir, path string) bool {
	rel, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(rel)
}
