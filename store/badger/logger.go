package badger

import "github.com/dgraph-io/badger/v4"

// Logger receives messages. It is Badger's own type.
type Logger = badger.Logger

type loggingLevel int

// These are the levels of [Options.WithLoggingLevel].
const (
	DEBUG loggingLevel = iota
	INFO
	WARNING
	ERROR
)

// WithLoggingLevel sets Logger to one that writes the messages from a level up to standard error.
func (opt Options) WithLoggingLevel(level loggingLevel) Options {
	theirs := badger.DEBUG // its type has no name here
	for range level {
		theirs++
	}
	return opt.WithLogger(badger.Options{}.WithLoggingLevel(theirs).Logger)
}

// Errorf passes a message to Logger, if there is one.
func (opt *Options) Errorf(format string, v ...any) {
	if opt.Logger != nil {
		opt.Logger.Errorf(format, v...)
	}
}

// Warningf passes a message to Logger, if there is one.
func (opt *Options) Warningf(format string, v ...any) {
	if opt.Logger != nil {
		opt.Logger.Warningf(format, v...)
	}
}

// Infof passes a message to Logger, if there is one.
func (opt *Options) Infof(format string, v ...any) {
	if opt.Logger != nil {
		opt.Logger.Infof(format, v...)
	}
}

// Debugf passes a message to Logger, if there is one.
func (opt *Options) Debugf(format string, v ...any) {
	if opt.Logger != nil {
		opt.Logger.Debugf(format, v...)
	}
}
