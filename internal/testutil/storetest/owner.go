package storetest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

const ownerVariable = "RINGSHARD_TEST_OWNER"

// Partial, before a location, makes an owner rebuild the missing buckets first, which counts as moving.
const Partial = "partial:"

// Hurried, before a location, makes an owner move without a limit.
const Hurried = "hurried:"

// Apart is the engine bolt, without the traits that would show that a test's folders share a disk.
const Apart = "apart"

func init() {
	if bolt, err := backend.Lookup("bolt"); err == nil { // the store always has it
		backend.Register(Apart, struct{ backend.Driver }{bolt})
	}
}

// RunIfOwner belongs at the top of TestMain. In a process that StartOwner began,
// it writes to and moves a store until it is killed, or its parent is gone.
func RunIfOwner() {
	location := os.Getenv(ownerVariable)
	if location == "" {
		return
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1)
	}()
	ctx := context.Background()
	rate := int64(1 << 20)
	if rest, hurried := strings.CutPrefix(location, Hurried); hurried {
		location, rate = rest, 0
	}
	location, partial := strings.CutPrefix(location, Partial)
	s, err := store.Open(ctx, location, &store.Options{Partial: partial, MustExist: true, Standby: true, Memory: 256 << 10, Lease: 2 * time.Second})
	if err == nil && partial {
		_, err = s.Rebuild(ctx, nil, &rebalance.Options{Rate: 1 << 20, Progress: func(rebalance.Progress) { fmt.Println("moving") }})
	}
	if err != nil {
		fmt.Println("failed", err)
		os.Exit(1)
	}
	go func() { fmt.Println("failed", Churn(ctx, s, rate, func() { fmt.Println("moving") })) }()
	go func() {
		for range time.Tick(5 * time.Millisecond) {
			began := time.Now().UnixNano()
			if _, err := s.Get(ctx, fixedKey(0)); err == nil {
				fmt.Println("read", began)
			} else if errors.Is(err, store.ErrNotOwner) {
				fmt.Println("deposed")
			}
		}
	}()
	Write(ctx, s, func(writer, n int, err error) {
		if err != nil {
			fmt.Println("failed", err)
		} else {
			fmt.Println("acknowledged", writer, n)
		}
	})
}

// Heard is what an owner has said.
type Heard struct {
	Acknowledged    [Writers]int
	Writes          int
	Moving, Deposed bool
	LastRead        time.Time // when its latest successful Get began
	Failures        []string
}

// An Owner is a child process that has a store open.
type Owner struct {
	Process *os.Process
	command *exec.Cmd
	ended   chan struct{}
	mu      sync.Mutex
	heard   Heard
}

// StartOwner runs the test binary as the owner of a store that Fill has filled.
func StartOwner(t *testing.T, location string) *Owner {
	t.Helper()
	o := &Owner{command: exec.Command(os.Args[0]), ended: make(chan struct{})}
	o.command.Env, o.command.Stderr = append(os.Environ(), ownerVariable+"="+location), os.Stderr
	_, inErr := o.command.StdinPipe()
	out, err := o.command.StdoutPipe()
	if err := errors.Join(inErr, err, o.command.Start()); err != nil {
		t.Fatal(err)
	}
	o.Process = o.command.Process
	t.Cleanup(func() { o.Kill() })
	go func() {
		defer close(o.ended)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			o.hear(lines.Text())
		}
		_ = o.command.Wait() // it was killed
	}()
	return o
}

func (o *Owner) hear(line string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	var writer, n int
	var began int64
	if _, err := fmt.Sscanf(line, "acknowledged %d %d", &writer, &n); err == nil {
		o.heard.Acknowledged[writer] = n
		o.heard.Writes++
	} else if _, err := fmt.Sscanf(line, "read %d", &began); err == nil {
		o.heard.LastRead = time.Unix(0, began)
	} else if strings.HasPrefix(line, "failed") {
		o.heard.Failures = append(o.heard.Failures, line)
	}
	o.heard.Moving, o.heard.Deposed = o.heard.Moving || line == "moving", o.heard.Deposed || line == "deposed"
}

// Heard returns what the owner has said so far.
func (o *Owner) Heard() Heard {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.heard
}

// Await waits until the owner has said something.
func (o *Owner) Await(t *testing.T, said func(Heard) bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !said(o.Heard()); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the owner got no further than %+v", o.Heard())
		}
	}
}

// Busy reports whether an owner is writing and moving.
func Busy(h Heard) bool { return h.Moving && h.Writes > 0 }

// Kill ends the owner with SIGKILL, and returns all that it said.
func (o *Owner) Kill() Heard {
	_ = o.Process.Kill() // it may be gone already
	<-o.ended
	return o.Heard()
}
