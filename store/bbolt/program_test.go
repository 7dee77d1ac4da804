package bbolt_test

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strings"

	realbolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/store/bbolt"
)

// This file is one random program, which compiles against both packages.

type cursorAPI interface {
	First() ([]byte, []byte)
	Last() ([]byte, []byte)
	Next() ([]byte, []byte)
	Prev() ([]byte, []byte)
	Seek([]byte) ([]byte, []byte)
	Delete() error
}

type parentAPI[B, C any] interface {
	Bucket([]byte) B
	CreateBucket([]byte) (B, error)
	CreateBucketIfNotExists([]byte) (B, error)
	DeleteBucket([]byte) error
	Cursor() C
	Inspect() realbolt.BucketStructure
}

type bucketAPI[B, C any] interface {
	comparable
	parentAPI[B, C]
	Get([]byte) []byte
	Put(key, value []byte) error
	Delete([]byte) error
	ForEach(func(key, value []byte) error) error
	ForEachBucket(func([]byte) error) error
	Sequence() uint64
	SetSequence(uint64) error
	NextSequence() (uint64, error)
	Stats() realbolt.BucketStats
	Writable() bool
}

type txAPI[B, C any] interface {
	parentAPI[B, C]
	MoveBucket(child []byte, from, to B) error
	ForEach(func([]byte, B) error) error
	OnCommit(func())
	Commit() error
	Rollback() error
	ID() int
}

type dbAPI[T any] interface {
	Begin(bool) (T, error)
	View(func(T) error) error
	Update(func(T) error) error
}

// A program runs numbered steps, and returns all that it sees.
type program[T txAPI[B, C], B bucketAPI[B, C], C cursorAPI] struct {
	db dbAPI[T]
	*rand.Rand
	seen []string
	// wrote is set once the transaction may have changed bbolt's pages.
	wrote bool
	// reference is set on bbolt itself, two of whose faults the program steps around.
	reference bool
}

type stepper interface {
	step(seed uint64, n int) string
	dump() string
}

func onOurs(db *bbolt.DB) stepper { return &program[*bbolt.Tx, *bbolt.Bucket, *bbolt.Cursor]{db: db} }
func onReal(db *realbolt.DB) stepper {
	return &program[*realbolt.Tx, *realbolt.Bucket, *realbolt.Cursor]{db: db, reference: true}
}

const separator = " | "

func (p *program[T, B, C]) see(what string, results ...any) {
	for _, result := range results {
		switch r := result.(type) {
		case []byte:
			what += fmt.Sprintf(" %.12q/%d/%x/%t", r, len(r), crc32.ChecksumIEEE(r), r == nil)
		default:
			what += fmt.Sprint(" ", r)
		}
	}
	p.seen = append(p.seen, what)
}

func (p *program[T, B, C]) key() []byte {
	switch p.IntN(40) {
	case 0:
		return nil
	case 1:
		return []byte{0, 0}[:1+p.IntN(2)]
	case 2:
		return []byte{0xff, 0xff}[:1+p.IntN(2)]
	case 3:
		return bytes.Repeat([]byte("long"), 700+p.IntN(3))
	case 4, 5, 6, 7, 8:
		return p.name()
	}
	return fmt.Append(nil, p.IntN(90))
}

func (p *program[T, B, C]) name() []byte { return []byte([]string{"1", "5", "50", "b"}[p.IntN(4)]) }

func (p *program[T, B, C]) value() []byte {
	size := []int{0, 1, 9, 30, 30, 200, 200, 5000}[p.IntN(8)]
	return bytes.Repeat([]byte{byte(p.IntN(3))}, size)
}

var errChangedMind = errors.New("changed my mind")

// step runs one transaction.
func (p *program[T, B, C]) step(seed uint64, n int) string {
	p.Rand, p.seen, p.wrote = rand.New(rand.NewPCG(seed, uint64(n))), nil, false
	writable, keep := p.IntN(4) > 0, p.IntN(5) > 0
	body := func(tx T) error {
		tx.OnCommit(func() { p.see("committed") })
		if p.see("ID", tx.ID()); p.IntN(4) == 0 {
			p.move(tx) // first, since bbolt loses what a transaction has written to a bucket that it moves
		}
		for range p.IntN(25) {
			p.act(tx)
		}
		if !keep {
			return errChangedMind
		}
		return nil
	}
	switch {
	case p.IntN(2) == 0:
		tx, err := p.db.Begin(writable)
		if err != nil {
			return err.Error()
		}
		b, found := p.pick(tx)
		if body(tx) == nil {
			p.see("Commit", tx.Commit())
		}
		p.see("Rollback", tx.Rollback(), tx.Rollback(), tx.Commit(), tx.DeleteBucket(nil), tx.ID())
		if found {
			_, err := b.NextSequence()
			p.see("afterwards", err, b.Put(nil, nil), b.Delete(nil), b.SetSequence(1), b.ForEach(nil), b.ForEachBucket(nil), b.Writable())
		}
	case writable:
		p.see("Update", p.db.Update(body))
	default:
		p.see("View", p.db.View(body))
	}
	return strings.Join(p.seen, separator)
}

// descend follows some names from the top, as far as they lead.
func (p *program[T, B, C]) descend(tx T, depth int) (b B, path string) {
	var at parentAPI[B, C] = tx
	for range depth {
		var none B
		if name := p.name(); at.Bucket(name) != none {
			b, path = at.Bucket(name), path+string(name)+"/"
			at = b
		}
	}
	return b, path
}

func (p *program[T, B, C]) pick(tx T) (b B, found bool) {
	b, path := p.descend(tx, 1+p.IntN(3))
	return b, path != ""
}

func (p *program[T, B, C]) move(tx T) {
	from, fromPath := p.descend(tx, p.IntN(3))
	to, toPath := p.descend(tx, p.IntN(3))
	// bbolt loses a bucket that is moved into itself, and tells two apart only by their pages.
	if name := p.name(); !strings.HasPrefix(toPath, fromPath+string(name)+"/") && (fromPath != toPath || fromPath == "") {
		p.see("MoveBucket", tx.MoveBucket(name, from, to))
		p.wrote = true
	}
}

func (p *program[T, B, C]) act(tx T) {
	b, found := p.pick(tx)
	var parent parentAPI[B, C] = tx
	if found && p.IntN(4) > 0 {
		parent = b
	}
	var none B
	switch action := p.IntN(40); {
	case action < 3:
		child, err := parent.CreateBucket(p.anyName())
		p.see("CreateBucket", child == none, err)
	case action < 6:
		child, err := parent.CreateBucketIfNotExists(p.anyName())
		p.see("CreateBucketIfNotExists", child == none, err)
	case action < 7:
		if name := p.anyName(); name != nil || !p.wrote {
			p.see("DeleteBucket", parent.DeleteBucket(name))
		}
	case action < 15:
		p.walk(parent.Cursor())
		return
	case action < 16:
		p.see("Inspect", parent.Inspect(), parent.Bucket(p.key()) == none)
		return
	case !found:
		return
	default:
		p.actOn(b)
	}
	p.wrote = p.wrote || !found || b.Writable()
}

func (p *program[T, B, C]) anyName() []byte {
	if p.IntN(5) == 0 {
		return p.key()
	}
	return p.name()
}

func (p *program[T, B, C]) actOn(b B) {
	switch action := p.IntN(20); {
	case action < 7:
		for range 1 + p.IntN(12) {
			p.see("Put", b.Put(p.key(), p.value()))
		}
	case action < 8:
		p.see("Put", b.Put(make([]byte, realbolt.MaxKeySize+1), nil), b.Get(make([]byte, realbolt.MaxKeySize+1)), b.Delete(make([]byte, realbolt.MaxKeySize+1)))
	case action < 10:
		p.see("Delete", b.Delete(p.key()))
	case action < 13:
		p.see("Get", b.Get(p.key()))
	case action < 14:
		n, err := b.NextSequence()
		p.see("NextSequence", n, err)
	case action < 15:
		p.see("SetSequence", b.Sequence(), b.SetSequence(p.Uint64()), b.Sequence())
	case action < 16:
		p.see("ForEachBucket", b.ForEachBucket(func(name []byte) error { p.see("name", name); return nil }))
	case action < 17:
		p.see("ForEach", b.ForEach(func(key, value []byte) error {
			if p.see("each", key, value); p.IntN(30) == 0 {
				return errChangedMind
			}
			if value != nil && p.IntN(2) == 0 {
				p.see("overwrite", b.Put(key, p.value()))
			}
			return nil
		}))
	case action < 18 && !p.wrote:
		p.see("Stats", b.Stats().KeyN, b.Stats().BucketN)
	default: // delete a run of keys, seeking anew each time
		c, from := b.Cursor(), p.key()
		for range p.IntN(15) {
			key, value := c.Seek(from)
			if p.see("run", key, value); key != nil {
				p.see("Cursor.Delete", c.Delete())
			}
		}
	}
}

// walk moves a cursor about. Where bbolt's stands after it has run off an end depends on
// which pages the transaction has emptied, so one that has written starts anew then.
func (p *program[T, B, C]) walk(c C) {
	moves := []func() ([]byte, []byte){
		c.First, func() ([]byte, []byte) { return p.last(c) }, func() ([]byte, []byte) { return c.Seek(p.key()) },
		c.Next, func() ([]byte, []byte) { return p.prev(c) },
	}
	for lost, n := false, p.IntN(12); n > 0; n-- {
		move, times := p.IntN(len(moves)), 1
		if lost {
			move %= 3
		} else if move >= 3 {
			times += p.IntN(3) * p.IntN(8)
		}
		for lost = false; times > 0 && !lost; times-- {
			key, value := moves[move]()
			p.see([]string{"First", "Last", "Seek", "Next", "Prev"}[move], key, value)
			lost = key == nil && p.wrote
		}
	}
}

// last goes to the end. bbolt's Last never returns if the transaction has emptied all of several leaves.
func (p *program[T, B, C]) last(c C) (key, value []byte) {
	if p.reference && p.wrote {
		if key, _ = c.First(); key == nil {
			return nil, nil
		}
	}
	return c.Last()
}

// prev steps back. bbolt gives nil at each leaf that the transaction has emptied, and goes on if asked again.
func (p *program[T, B, C]) prev(c C) (key, value []byte) {
	const mostLeaves = 100
	for range mostLeaves {
		if key, value = c.Prev(); key != nil || !p.reference || !p.wrote {
			break
		}
	}
	return key, value
}

// dump returns all of the database.
func (p *program[T, B, C]) dump() string {
	var each func(name []byte, b B) error
	each = func(name []byte, b B) error {
		p.see("bucket", name, b.Sequence())
		defer p.see("end")
		return b.ForEach(func(key, value []byte) error {
			if value == nil {
				return each(key, b.Bucket(key))
			}
			p.see("key", key, value)
			return nil
		})
	}
	p.seen = nil
	p.see("dump", p.db.View(func(tx T) error {
		p.see("ID", tx.ID())
		return tx.ForEach(each)
	}))
	return strings.Join(p.seen, separator)
}
