package record

// An Arena copies many small slices into few allocations. The zero value is ready.
type Arena struct{ block []byte }

const largestBlock = 64 << 10

// Copy returns a copy of p that is never nil and has no room to append into.
func (a *Arena) Copy(p []byte) []byte {
	if len(p) > largestBlock/4 {
		return append(make([]byte, 0, len(p)), p...)
	}
	a.Reserve(len(p))
	start := len(a.block)
	a.block = append(a.block, p...)
	return a.block[start:len(a.block):len(a.block)]
}

// Reserve lets the next n bytes, or as many as fit the largest block, share one allocation.
func (a *Arena) Reserve(n int) {
	if a.block == nil || min(n, largestBlock) > cap(a.block)-len(a.block) {
		a.block = make([]byte, 0, min(max(2*cap(a.block), n, 64), largestBlock))
	}
}

// Above is Copy for the lowest key that is above the one given.
func (a *Arena) Above(key []byte) []byte {
	a.Reserve(len(key) + 1)
	start := len(a.block)
	a.block = append(append(a.block, key...), 0)
	return a.block[start:len(a.block):len(a.block)]
}
