package txn

// Declined marks, for an observer, an error with which the caller's function has rolled back
// a transaction in which nothing had failed. The caller itself gets Err.
type Declined struct{ Err error }

func (d *Declined) Error() string { return d.Err.Error() }
func (d *Declined) Unwrap() error { return d.Err }
