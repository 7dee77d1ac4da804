package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
)

// asFlags turns the library's words into the command's.
var asFlags = strings.NewReplacer("ringshard: ", "", "KeepExpired", "--keep-expired")

// warnings is a log handler that tells the user of the library's warnings in plain sentences.
type warnings struct{ attrs []slog.Attr }

func warningLogger() *slog.Logger { return slog.New(warnings{}) }

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (w warnings) WithGroup(string) slog.Handler                  { return w }

func (w warnings) WithAttrs(attrs []slog.Attr) slog.Handler {
	return warnings{slices.Concat(w.attrs, attrs)}
}

func (w warnings) Handle(_ context.Context, r slog.Record) error {
	text := asFlags.Replace(r.Message)
	r = r.Clone()
	r.AddAttrs(w.attrs...)
	r.Attrs(func(a slog.Attr) bool {
		if a.Key != "store" { // the user has just named it
			text += fmt.Sprintf(" (%s: %v)", a.Key, a.Value)
		}
		return true
	})
	note("warning: %s", text)
	return nil
}
