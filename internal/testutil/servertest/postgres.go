package servertest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Password is that of the user "ringshard" on every server that asks for one.
const Password = "s3cret-Pa55"

// Postgres is a server with the user ringshard, who needs the Password.
type Postgres struct{ Process }

// URL returns a location with the password, and with more parameters if given, as in "store=a".
func (p *Postgres) URL(parameters string) string {
	return fmt.Sprintf("postgres://ringshard:%s@%s/postgres?%s", Password, p.Address, parameters)
}

// StartPostgres is NewPostgres for a test.
func StartPostgres(t testing.TB, settings ...string) *Postgres {
	t.Helper()
	SkipIfShort(t)
	p, err := NewPostgres("", settings...)
	check(t, err)
	closeAfter(t, &p.Process)
	return p
}

// NewPostgres starts a server with its data under parent, and settings such as "ssl=on".
func NewPostgres(parent string, settings ...string) (*Postgres, error) {
	initdb, err := exec.LookPath("initdb")
	if err != nil {
		found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is valid
		if len(found) == 0 {
			return nil, fmt.Errorf("PostgreSQL is %w: put initdb on PATH (Debian: apt-get install postgresql)", ErrNotInstalled)
		}
		initdb = found[len(found)-1]
	}
	p := &Postgres{Process{abrupt: syscall.SIGQUIT}} // the server's own way to crash with all its children
	if p.dir, err = tempDir(parent); err != nil {
		return nil, err
	}
	if err := p.create(initdb, settings); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// blank is a tar file of the first data folder that this process made. Unpacking
// that takes a fraction of the time of another initdb.
var blank struct {
	sync.Mutex
	tar []byte
}

// makeData gives the server a new data folder.
func (p *Postgres) makeData(initdb string) error {
	blank.Lock()
	defer blank.Unlock()
	if blank.tar != nil {
		unpack := p.command("tar", "-xpf", "-")
		unpack.Stdin = bytes.NewReader(blank.tar)
		return unpack.Run()
	}
	passwordFile := filepath.Join(p.dir, "password")
	if err := errors.Join(os.WriteFile(passwordFile, []byte(Password), 0o600), handOver(passwordFile)); err != nil {
		return err
	}
	output, err := p.command(initdb, "-D", "data", "-U", "ringshard", "--pwfile", passwordFile,
		"-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "--no-sync").CombinedOutput()
	if err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, output)
	}
	if !testing.Testing() { // the benchmark starts one server, and measures its own memory
		return nil
	}
	packed, err := p.command("tar", "-cf", "-", "data").Output()
	if err == nil {
		blank.tar = packed
	}
	return err
}

func (p *Postgres) create(initdb string, settings []string) (err error) {
	if err := p.makeData(initdb); err != nil {
		return err
	}
	if p.Address, err = freeAddress(); err != nil {
		return err
	}
	host, port, _ := net.SplitHostPort(p.Address) // it came from a listener
	p.argv = []string{filepath.Join(filepath.Dir(initdb), "postgres"), "-D", "data", "-h", host, "-p", port, "-k", ""}
	for _, setting := range settings {
		p.argv = append(p.argv, "-c", setting)
	}
	p.ready = func(ctx context.Context) error { return p.Exec(ctx, "SELECT") }
	return p.Start()
}

// Demote restarts the server as a replica, which answers reads and follows no primary.
func (p *Postgres) Demote(t testing.TB) {
	t.Helper()
	p.Kill()
	check(t, errors.Join(p.command("touch", "data/standby.signal").Run(), p.Start()))
}

// Session returns a connection that lasts until the test ends, and has run sql.
func (p *Postgres) Session(t testing.TB, sql string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), p.URL(""))
	check(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	_, err = conn.Exec(t.Context(), sql)
	check(t, err)
	return conn
}

// Exec runs SQL on a connection of its own.
func (p *Postgres) Exec(ctx context.Context, sql string) error {
	conn, err := pgx.Connect(ctx, p.URL(""))
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, sql)
	return errors.Join(err, conn.Close(ctx))
}
