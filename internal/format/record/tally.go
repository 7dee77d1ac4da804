package record

// A Tally sums records, in any order. Bytes counts users' keys and values only.
type Tally struct {
	Keys, Bytes int64
	Sum         uint64
}

// TallyOf returns the tally of one stored record, or of none if value is nil.
func TallyOf(key, value []byte) Tally {
	if value == nil {
		return Tally{}
	}
	keySize, valueSize := Sizes(key, value)
	return Tally{1, int64(keySize + valueSize), storedSum(value)}
}

// Plus returns the tally of both.
func (t Tally) Plus(u Tally) Tally { return Tally{t.Keys + u.Keys, t.Bytes + u.Bytes, t.Sum + u.Sum} }

// Minus returns the tally of t without u.
func (t Tally) Minus(u Tally) Tally { return Tally{t.Keys - u.Keys, t.Bytes - u.Bytes, t.Sum - u.Sum} }
