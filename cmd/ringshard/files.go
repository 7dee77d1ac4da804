package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/unpack"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// input opens a file, or standard input for "-". Ctrl-C ends a read that waits.
func input(ctx context.Context, path string) (io.ReadCloser, error) {
	f := os.Stdin
	if path != "-" {
		var err error
		if f, err = os.Open(path); err != nil {
			return nil, err
		}
	} else if isTerminal(f) {
		note("reading from the terminal; end with Ctrl-D")
	}
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(w, f)
		w.CloseWithError(errors.Join(err, f.Close()))
	}()
	return r, nil
}

// rereadable passes use the path of a file or folder, or that of a temporary copy of a pipe.
func rereadable(ctx context.Context, path string, use func(path string) error) error {
	if info, err := os.Stat(path); path != "-" && (err != nil || info.IsDir() || info.Mode().IsRegular()) {
		return use(path)
	}
	in, err := input(ctx, path)
	if err != nil {
		return err
	}
	temp, err := unpack.Spool(ctx, "", in)
	if err != nil {
		return errors.Join(err, in.Close())
	}
	return errors.Join(in.Close(), use(temp), os.Remove(temp))
}

func buffered(w io.Writer, write func(io.Writer) error) error {
	out := bufio.NewWriterSize(w, 64<<10)
	err := write(out)
	if flushed := out.Flush(); err == nil {
		err = flushed
	}
	return err
}

// checkMounted refuses a file on a bare mount point, of the system or of the store at a location.
func checkMounted(path, location string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	var mounts []string
	if m := home.Peek(location); m != nil {
		mounts = m.Mounts
	}
	return placement.CheckNotBare(mounts, path)
}

// output writes to standard output for "-". A file appears whole and durable, or not at all.
// What it holds comes from the store at a location.
func output(path, location string, force bool, write func(io.Writer) error) error {
	if path == "-" {
		return buffered(os.Stdout, write)
	}
	if err := checkMounted(path, location); err != nil {
		return err
	}
	dir, name := filepath.Dir(path), filepath.Base(path)
	if _, err := os.Stat(dir); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(dir, journal.Names[0])); home.BucketFile.MatchString(name) || (err == nil && home.IsOwn(name)) {
		return fmt.Errorf("%s is part of a store: choose another name", path)
	}
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file: name one, or use - for standard output", path)
	} else if err == nil && !force {
		return fmt.Errorf("%s exists: choose another name, or replace it with --force", path)
	}
	temp, err := os.CreateTemp(dir, name+".partial-")
	if err != nil {
		return err
	}
	if err = buffered(temp, write); err == nil {
		err = temp.Sync()
	}
	if err = errors.Join(err, temp.Close()); err == nil {
		err = os.Rename(temp.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp.Name()))
	}
	return disk.SyncDir(dir)
}
