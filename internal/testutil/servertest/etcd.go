package servertest

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

// Etcd is a cluster.
type Etcd struct {
	Members []*Process
	// Client reaches all members, as no user.
	Client *clientv3.Client
}

// Hosts returns the members' addresses as a URL lists them.
func (e *Etcd) Hosts() string { return strings.Join(e.Client.Endpoints(), ",") }

// URL returns a location. The prefix may be followed by parameters.
func (e *Etcd) URL(prefix string) string { return "etcd://" + e.Hosts() + "/" + prefix }

// StartEtcd starts a cluster with more flags, if given. With certificates it takes only clients that have them.
func StartEtcd(t testing.TB, size int, certificates *Certificates, flags ...string) *Etcd {
	t.Helper()
	SkipIfShort(t)
	program, err := exec.LookPath("etcd")
	if err != nil {
		check(t, fmt.Errorf("etcd is %w: put it on PATH (Debian: apt-get install etcd-server)", ErrNotInstalled))
	}
	scheme, secure := "http://", (*tls.Config)(nil)
	if c := certificates; c != nil {
		scheme, secure = "https://", c.config
		flags = append(flags, "--cert-file", c.Cert, "--key-file", c.Key, "--trusted-ca-file", c.Cert, "--client-cert-auth")
	}
	e := &Etcd{}
	var peers, endpoints []string
	for i := range size {
		dir, dirErr := tempDir("")
		client, clientErr := freeAddress()
		peer, err := freeAddress()
		check(t, errors.Join(dirErr, clientErr, err))
		member := &Process{Address: client, dir: dir, abrupt: os.Kill, argv: append([]string{
			program, "--name", fmt.Sprint("m", i), "--data-dir", "data", "--heartbeat-interval", "50", "--election-timeout", "500",
			"--listen-client-urls", scheme + client, "--advertise-client-urls", scheme + client,
			"--listen-peer-urls", "http://" + peer, "--initial-advertise-peer-urls", "http://" + peer,
		}, flags...)}
		closeAfter(t, member)
		e.Members, peers, endpoints = append(e.Members, member), append(peers, fmt.Sprintf("m%d=http://%s", i, peer)), append(endpoints, client)
	}
	for _, member := range e.Members {
		member.argv = append(member.argv, "--initial-cluster", strings.Join(peers, ","))
		member.ready = func(ctx context.Context) error {
			_, err := leads(ctx, member, secure)
			return err
		}
		check(t, member.launch())
	}
	for _, member := range e.Members {
		check(t, member.await())
	}
	e.Client, err = clientv3.New(clientv3.Config{Endpoints: endpoints, TLS: secure, Logger: zap.NewNop()})
	check(t, err)
	t.Cleanup(func() { _ = e.Client.Close() })
	return e
}

// leads reports whether a member is the leader, once it knows of one. It
// connects anew, since a client that was refused backs off for long.
func leads(ctx context.Context, member *Process, secure *tls.Config) (bool, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", member.Address)
	if err != nil {
		return false, err
	}
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{member.Address}, TLS: secure, Logger: zap.NewNop()})
	if err = errors.Join(err, conn.Close()); err != nil {
		return false, err
	}
	defer func() { _ = client.Close() }()
	status, err := client.Status(ctx, member.Address)
	if err != nil {
		return false, err
	}
	if status.Leader == 0 {
		return false, errors.New("no leader yet")
	}
	return status.Leader == status.Header.MemberId, nil
}

// Leader returns the leader of a cluster without TLS whose members all run.
func (e *Etcd) Leader(t testing.TB) *Process {
	t.Helper()
	for range 100 {
		for _, member := range e.Members {
			check(t, member.await())
			if found, _ := leads(t.Context(), member, nil); found {
				return member
			}
		}
	}
	t.Fatal("the cluster has no leader")
	return nil
}
