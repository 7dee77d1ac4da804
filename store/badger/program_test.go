package badger_test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strings"

	realbadger "github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/store/badger"
)

// These are the parts of Badger's API that a program uses. Both libraries have them.
type (
	itemAPI interface {
		KeyCopy([]byte) []byte
		Value(func([]byte) error) error
		ValueCopy([]byte) ([]byte, error)
		Version() uint64
		UserMeta() byte
		ExpiresAt() uint64
		DiscardEarlierVersions() bool
	}
	cursorAPI interface {
		Seek([]byte)
		Next()
		Valid() bool
		ValidForPrefix([]byte) bool
		Close()
	}
	writerAPI interface {
		Set(key, value []byte) error
		Delete([]byte) error
	}
	txnAPI interface {
		writerAPI
		Commit() error
		CommitWith(func(error))
		Discard()
		ReadTs() uint64
	}
	batchAPI interface {
		writerAPI
		Flush() error
		Cancel()
	}
	sequenceAPI interface {
		Next() (uint64, error)
		Release() error
	}
)

// A library is an open database of either one.
type library struct {
	begin      func(update bool) transaction
	batch      func() batchAPI
	sequence   func(key []byte, bandwidth uint64) (sequenceAPI, error)
	dropPrefix func(...[]byte) error
}

type transaction struct {
	txnAPI
	get      func(key []byte) (itemAPI, error)
	setEntry func(e badger.Entry, discard bool) error
	iterate  func(badger.IteratorOptions) cursor
}

type cursor struct {
	cursorAPI
	item func() itemAPI
}

func ours(db *badger.DB) library {
	return library{
		batch:      func() batchAPI { return db.NewWriteBatch() },
		sequence:   func(key []byte, n uint64) (sequenceAPI, error) { return db.GetSequence(key, n) },
		dropPrefix: db.DropPrefix,
		begin: func(update bool) transaction {
			txn := db.NewTransaction(update)
			return transaction{
				txnAPI: txn,
				get:    func(key []byte) (itemAPI, error) { return txn.Get(key) },
				setEntry: func(e badger.Entry, discard bool) error {
					if discard {
						e.WithDiscard()
					}
					return txn.SetEntry(&e)
				},
				iterate: func(o badger.IteratorOptions) cursor {
					it := txn.NewIterator(o)
					return cursor{it, func() itemAPI { return it.Item() }}
				},
			}
		},
	}
}

func theirs(db *realbadger.DB) library {
	return library{
		batch:      func() batchAPI { return db.NewWriteBatch() },
		sequence:   func(key []byte, n uint64) (sequenceAPI, error) { return db.GetSequence(key, n) },
		dropPrefix: db.DropPrefix,
		begin: func(update bool) transaction {
			txn := db.NewTransaction(update)
			return transaction{
				txnAPI: txn,
				get:    func(key []byte) (itemAPI, error) { return txn.Get(key) },
				setEntry: func(e badger.Entry, discard bool) error {
					entry := &realbadger.Entry{Key: e.Key, Value: e.Value, ExpiresAt: e.ExpiresAt, UserMeta: e.UserMeta}
					if discard {
						entry.WithDiscard()
					}
					return txn.SetEntry(entry)
				},
				iterate: func(o badger.IteratorOptions) cursor {
					it := txn.NewIterator(realbadger.IteratorOptions{
						PrefetchValues: o.PrefetchValues, PrefetchSize: 4, Reverse: o.Reverse, Prefix: o.Prefix, SinceTs: o.SinceTs,
					})
					return cursor{it, func() itemAPI { return it.Item() }}
				},
			}
		},
	}
}

func describe(item itemAPI) string {
	value, err := item.ValueCopy(nil)
	var same bool
	failure := item.Value(func(v []byte) error {
		same = bytes.Equal(v, value)
		return nil
	})
	return fmt.Sprintf("%q@%d=%d:%x meta %d until %d %t %t %v %v;", item.KeyCopy(nil), item.Version(), len(value), crc32.ChecksumIEEE(value),
		item.UserMeta(), item.ExpiresAt(), item.DiscardEarlierVersions(), same, err, failure)
}

// dump describes all that a database holds.
func (l library) dump() string {
	txn := l.begin(false)
	defer txn.Discard()
	it := txn.iterate(badger.DefaultIteratorOptions)
	defer it.Close()
	var text strings.Builder
	for it.Seek(nil); it.Valid(); it.Next() {
		text.WriteString(describe(it.item()))
	}
	return text.String()
}

// A program makes random calls in several transactions at once. Its choices depend only on its seed and on their results.
type program struct {
	library
	random *rand.Rand
	open   [4]*session
	ids    sequenceAPI
}

type session struct {
	transaction
	it     *cursor
	prefix []byte
}

func newProgram(seed uint64, l library) *program {
	return &program{library: l, random: rand.New(rand.NewPCG(seed, 0))}
}

func pick[T any](p *program, choices ...T) T { return choices[p.random.IntN(len(choices))] }

func (p *program) oneIn(n int) bool { return p.random.IntN(n) == 0 }

func (p *program) key() (key []byte) {
	if p.oneIn(40) {
		return []byte(pick(p, "", "!badger!version", "!badger", "!c", "\x00format"))
	}
	for range 1 + p.random.IntN(3) {
		key = append(key, pick(p, "\x00", "a", "b", "\xff")...)
	}
	return key
}

func (p *program) value() []byte {
	return bytes.Repeat([]byte{byte(p.random.Uint32())}, pick(p, 0, 1, 7, 7, 30, 30, 1100, valueThreshold-1, valueThreshold))
}

// endAll is needed before a reopening, and before a drop, under which Badger's transactions lose their data.
func (p *program) endAll() {
	for i, s := range p.open {
		if s != nil {
			s.closeIterator()
			s.Discard()
		}
		p.open[i] = nil
	}
}

func (s *session) closeIterator() {
	if s.it != nil {
		s.it.Close()
	}
	s.it = nil
}

// step makes one commit at most, and describes what it has seen.
func (p *program) step() string {
	switch n := p.random.IntN(400); {
	case n == 0:
		p.endAll()
		return fmt.Sprint("drop ", p.dropPrefix(pick(p, []byte("a"), []byte("\xff"), []byte("b\x00")), []byte("bb")))
	case n < 12:
		return p.writeBatch()
	case n < 24:
		return p.useSequence()
	}
	slot := &p.open[p.random.IntN(len(p.open))]
	s := *slot
	if s == nil {
		*slot = &session{transaction: p.begin(!p.oneIn(5))}
		return fmt.Sprint("begin ", (*slot).ReadTs())
	}
	if p.oneIn(8) {
		*slot = nil
		return p.end(s)
	}
	switch key := p.key(); p.random.IntN(10) {
	case 0, 1:
		item, err := s.get(key)
		if err != nil {
			return fmt.Sprintf("get %q: %v", key, err)
		}
		return "get " + describe(item)
	case 2, 3:
		return fmt.Sprintf("set %q: %v", key, s.Set(key, p.value()))
	case 4:
		e := badger.Entry{Key: key, Value: p.value(), UserMeta: byte(p.random.Uint32()), ExpiresAt: pick[uint64](p, 0, 1, 1<<32, 1<<63)}
		return fmt.Sprintf("set entry %q: %v", key, s.setEntry(e, p.oneIn(3)))
	case 5:
		return fmt.Sprintf("delete %q: %v", key, s.Delete(key))
	case 6:
		if p.oneIn(20) {
			return p.fillUp(s)
		}
	}
	return p.walk(s)
}

func (p *program) end(s *session) string {
	s.closeIterator()
	switch p.random.IntN(6) {
	case 0:
		s.Discard()
		_, err := s.get([]byte("a"))
		return fmt.Sprint("discard ", err, s.Set([]byte("a"), nil))
	case 1:
		result := make(chan error)
		s.CommitWith(func(err error) { result <- err })
		after := p.begin(false)
		defer after.Discard()
		return fmt.Sprint("commit with ", after.ReadTs(), <-result)
	}
	return fmt.Sprint("commit ", s.Commit())
}

// fillUp writes until the transaction refuses.
func (p *program) fillUp(s *session) string {
	value := make([]byte, p.random.IntN(300))
	for n := 0; ; n++ {
		if err := s.Set([]byte("full"), value); err != nil {
			return fmt.Sprint("full after ", n, err)
		}
	}
}

func (p *program) walk(s *session) string {
	text := "walk on"
	fresh := s.it == nil || p.oneIn(3)
	if fresh {
		s.closeIterator()
		o := badger.IteratorOptions{PrefetchValues: p.oneIn(2), Reverse: p.oneIn(2), Prefix: []byte(pick(p, "", "", "a", "b\x00", "\xff"))}
		if p.oneIn(8) {
			o.SinceTs = s.ReadTs() / 2
		}
		s.it, s.prefix, text = new(s.iterate(o)), o.Prefix, fmt.Sprintf("walk %+v", o)
	}
	if fresh || p.oneIn(2) {
		var key []byte // what Badger finds from outside the prefix depends on its tables
		if !p.oneIn(3) {
			key = append(bytes.Clone(s.prefix), p.key()...)
		}
		s.it.Seek(key)
		text += fmt.Sprintf(" from %q", key)
	}
	for n := pick(p, 1, 2, 5, 100); n > 0 && s.it.Valid(); n-- {
		if text += fmt.Sprint(" ", s.it.ValidForPrefix([]byte("a"))); !p.oneIn(4) {
			text += describe(s.it.item())
		}
		s.it.Next()
	}
	return text
}

func (p *program) writeBatch() string {
	batch := p.batch()
	text := fmt.Sprint("batch ", batch.Set(p.key(), p.value()), batch.Delete(p.key()), batch.Set(p.key(), p.value()))
	if p.oneIn(4) {
		batch.Cancel()
		return text
	}
	return fmt.Sprint(text, batch.Flush())
}

func (p *program) useSequence() string {
	if p.ids == nil || p.oneIn(8) {
		var err error
		p.ids, err = p.sequence([]byte("ids"), 3)
		return fmt.Sprint("sequence ", err)
	}
	if p.oneIn(4) {
		return fmt.Sprint("release ", p.ids.Release())
	}
	n, err := p.ids.Next()
	return fmt.Sprint("next ", n, err)
}
