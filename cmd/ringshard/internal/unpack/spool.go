package unpack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
)

// Spool copies r to a new file in dir, or in the temporary folder for "", and
// returns its path. The caller removes it.
func Spool(ctx context.Context, dir string, r io.Reader) (string, error) {
	f, err := os.CreateTemp(dir, "ringshard-input-")
	if err != nil {
		return "", NoRoom(err)
	}
	in := watchedReader{Reader: r}
	for err == nil {
		if _, err = io.CopyN(f, &in, 4<<20); err == nil {
			err = ctx.Err()
		} else if in.failure == nil && !errors.Is(err, io.EOF) {
			err = NoRoom(err)
		}
	}
	if errors.Is(err, io.EOF) {
		err = in.failure
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return "", errors.Join(err, os.Remove(f.Name()))
	}
	return f.Name(), nil
}

// NoRoom explains a failed write to the temporary folder.
func NoRoom(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot write to the temporary folder; set TMPDIR to one with room: %w", err)
}

// OnlyFile passes use the data of r, which may be compressed, or the one file of
// an archive. Only an archive is copied to the temporary folder.
func OnlyFile(ctx context.Context, r io.Reader, use func(io.Reader) error) (err error) {
	in, err := Stream(r)
	if err != nil {
		return err
	}
	if head, _ := in.Peek(HeadSize); !IsArchive(string(head)) { // Stream has seen this read succeed
		return use(in)
	}
	archive, err := Spool(ctx, "", in)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.Remove(archive)) }()
	contents, err := List(archive)
	if err != nil {
		return err
	} else if contents.Files != 1 {
		return fmt.Errorf("%s: unpack the one that you mean", contents)
	}
	return ReadMember(archive, contents.Names[0], func(member io.Reader) error {
		in, err := Stream(member)
		if err != nil {
			return err
		}
		return use(in)
	})
}
