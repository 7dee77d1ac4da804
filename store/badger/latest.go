package badger

import (
	"bytes"

	"github.com/dgraph-io/badger/v4/pb"

	"github.com/ringshard/ringshard/internal/format/badgerdir"
)

// A latest is what remains of the versions that Badger has of a key. They come newest first, from its folder or its backup.
type latest struct {
	key []byte
	content
	// gone means that the newest has been deleted, or has expired.
	gone bool
	// merging means that all so far are operands of a merge, so the next one counts too.
	merging bool
}

func firstByte(data []byte) byte {
	if len(data) == 0 {
		return 0
	}
	return data[0]
}

func isGone(kv *pb.KV) bool {
	return firstByte(kv.GetMeta())&badgerdir.Deleted != 0 || hasExpired(kv.GetExpiresAt())
}

func needsEarlier(kv *pb.KV) bool {
	return !isGone(kv) && firstByte(kv.GetMeta())&(badgerdir.MergeOperand|badgerdir.DiscardsEarlier) == badgerdir.MergeOperand
}

// newLatest copies the newest version.
func newLatest(kv *pb.KV) *latest {
	return &latest{key: bytes.Clone(kv.GetKey()), gone: isGone(kv), merging: needsEarlier(kv), content: content{
		value:     bytes.Clone(kv.GetValue()),
		version:   max(kv.GetVersion(), 1), // 0 marks a write that is not committed
		expiresAt: kv.GetExpiresAt(),
		userMeta:  firstByte(kv.GetUserMeta()),
		discards:  firstByte(kv.GetMeta())&badgerdir.DiscardsEarlier != 0,
	}}
}

// follows reports whether an entry is an earlier version of the key.
func (l *latest) follows(kv *pb.KV) bool {
	return l != nil && bytes.Equal(l.key, kv.GetKey()) && kv.GetVersion() < l.oldest()
}

func (l *latest) oldest() uint64 {
	if len(l.earlier) == 0 {
		return l.version
	}
	return l.earlier[len(l.earlier)-1].version
}

// addEarlier takes the next earlier version.
func (l *latest) addEarlier(kv *pb.KV) {
	if l.merging && !isGone(kv) {
		l.earlier = append(l.earlier, operand{kv.GetVersion(), bytes.Clone(kv.GetValue())})
	}
	l.merging = l.merging && needsEarlier(kv)
}

// entries is the reverse: it returns a key's content as Badger's versions, which share its bytes.
func (c *content) entries(key []byte) []*pb.KV {
	list := []*pb.KV{
		{Key: key, Value: c.value, UserMeta: []byte{c.userMeta}, Version: c.version, ExpiresAt: c.expiresAt, Meta: []byte{c.meta()}},
	}
	for i, earlier := range c.earlier {
		kv := &pb.KV{Key: key, Value: earlier.value, UserMeta: []byte{0}, Version: earlier.version, Meta: []byte{0}}
		if i < len(c.earlier)-1 {
			kv.Meta[0] = badgerdir.MergeOperand
		}
		list = append(list, kv)
	}
	return list
}
