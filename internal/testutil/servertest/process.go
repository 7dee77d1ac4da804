// Package servertest runs real PostgreSQL and etcd servers on loopback, for tests and the benchmark.
package servertest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// ErrNotInstalled means that a server's programs were not found.
var ErrNotInstalled = errors.New("not installed")

// RequireVariable, if set in the environment, turns a skip for a missing server into a failure.
const RequireVariable = "RINGSHARD_REQUIRE_SERVERS"

func check(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, ErrNotInstalled) && os.Getenv(RequireVariable) == "" {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// SkipIfShort skips a test that needs a server under -short.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short starts no server")
	}
}

// A Process is a server that can be stopped, and started again on the same data and port.
type Process struct {
	// Address is the host and port for clients.
	Address string

	dir     string
	argv    []string
	abrupt  os.Signal
	ready   func(context.Context) error
	running *exec.Cmd
	ended   chan struct{}
	// asCaller keeps root from running it as another user, who may not reach the program.
	asCaller bool
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

func (p *Process) command(argv ...string) *exec.Cmd {
	command := exec.Command(argv[0], argv[1:]...)
	command.Dir, command.SysProcAttr = p.dir, attributes()
	if p.asCaller {
		keepUser(command.SysProcAttr)
	}
	return command
}

func (p *Process) logName() string { return filepath.Join(p.dir, "log") }

func (p *Process) launch() error {
	log, err := os.OpenFile(p.logName(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	command, ended := p.command(p.argv...), make(chan struct{})
	command.Stdout, command.Stderr = log, log
	if err := errors.Join(command.Start(), log.Close()); err != nil {
		return err
	}
	p.running, p.ended = command, ended
	go func() {
		defer close(ended)
		_ = command.Wait() // it ends by a signal
	}()
	return nil
}

func (p *Process) await() error {
	for deadline := time.Now().Add(time.Minute); ; {
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		err := p.ready(ctx)
		cancel()
		if err == nil {
			return nil
		}
		select {
		case <-p.ended:
		case <-time.After(20 * time.Millisecond):
			if time.Now().Before(deadline) {
				continue
			}
		}
		log, _ := os.ReadFile(p.logName()) // the error stands without it
		return fmt.Errorf("%s did not start: %w\n%s", p.argv[0], err, log[max(0, len(log)-2000):])
	}
}

// Start runs a server that was killed, and waits until it answers.
func (p *Process) Start() error {
	if err := p.launch(); err != nil {
		return err
	}
	return p.await()
}

// Kill ends the server with no clean shutdown.
func (p *Process) Kill() {
	if p.running != nil {
		_ = p.running.Process.Signal(p.abrupt) // it may be gone already
		<-p.ended
		p.running = nil
	}
}

// Restart kills the server, and starts it again with more arguments.
func (p *Process) Restart(t testing.TB, arguments ...string) {
	t.Helper()
	p.Kill()
	p.argv = append(p.argv, arguments...)
	check(t, p.Start())
}

// Copy restarts the server to copy its data. The function that it returns puts the copy back.
func (p *Process) Copy(t testing.TB) (rewind func()) {
	t.Helper()
	p.Kill()
	check(t, p.command("cp", "-a", "data", "copy").Run())
	check(t, p.Start())
	return func() {
		t.Helper()
		p.Kill()
		data := filepath.Join(p.dir, "data")
		check(t, errors.Join(os.RemoveAll(data), os.Rename(filepath.Join(p.dir, "copy"), data), p.Start()))
	}
}

// Close kills the server and removes its data.
func (p *Process) Close() error {
	p.Kill()
	return os.RemoveAll(p.dir)
}

func closeAfter(t testing.TB, p *Process) {
	t.Cleanup(func() { check(t, p.Close()) })
}

// tempDir makes a folder that a server may use.
func tempDir(parent string) (string, error) {
	dir, err := os.MkdirTemp(parent, "ringshard-server-")
	if err != nil {
		return "", err
	}
	return dir, handOver(dir)
}
