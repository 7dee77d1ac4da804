package servertest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// The only keys that a SeaweedFS of NewSeaweed takes.
const (
	S3AccessKey = "RINGSHARDTESTACCESS"
	S3SecretKey = "ringshard-test-secret"
)

// seaweedFolder is where .ci/run installs it, under the user's cache.
const seaweedFolder = "ringshard-ci/seaweedfs-4.18/bin"

// Require ends a test that needs a server which did not start. It skips if the server is not installed.
func Require(t testing.TB, err error) {
	t.Helper()
	check(t, err)
}

func findWeed() (string, error) {
	if cache, err := os.UserCacheDir(); err == nil {
		if program, err := exec.LookPath(filepath.Join(cache, seaweedFolder, "weed")); err == nil {
			return program, nil
		}
	}
	program, err := exec.LookPath("weed")
	if err != nil {
		return "", fmt.Errorf("SeaweedFS is %w: put weed on PATH (micromamba create -p DIR -c conda-forge seaweedfs=4.18)", ErrNotInstalled)
	}
	return program, nil
}

// NewSeaweed starts SeaweedFS, whose Address speaks S3 and has no bucket yet. The caller closes it.
func NewSeaweed() (*Process, error) {
	program, err := findWeed()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "ringshard-server-")
	if err != nil {
		return nil, err
	}
	p := &Process{dir: dir, abrupt: os.Kill, asCaller: true, argv: []string{
		program, "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.peers=none", "-master.telemetry=false",
		"-master.volumeSizeLimitMB=256", "-volume.max=64", "-volume.minFreeSpace=10MiB", "-s3", "-s3.config=s3.json", "-s3.port.iceberg=0",
	}}
	for _, flag := range []string{"master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc", "s3.port.grpc", "s3.port"} {
		address, failure := freeAddress()
		_, port, _ := net.SplitHostPort(address) // it fails only with freeAddress
		p.Address, p.argv, err = address, append(p.argv, "-"+flag+"="+port), errors.Join(err, failure)
	}
	p.ready = func(ctx context.Context) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+p.Address, nil)
		if err != nil {
			return err
		}
		request.Close = true
		answer, err := http.DefaultClient.Do(request)
		if err != nil {
			return err
		}
		return answer.Body.Close()
	}
	identities := fmt.Sprintf(`{"identities": [{"name": "test", "actions": ["Admin", "Read", "Write", "List"],
		"credentials": [{"accessKey": %q, "secretKey": %q}]}]}`, S3AccessKey, S3SecretKey)
	if err = errors.Join(err, os.WriteFile(filepath.Join(dir, "s3.json"), []byte(identities), 0o600)); err == nil {
		err = p.Start()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}
