package badger

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4/options"
)

// FromSuperFlag sets the fields that a text such as "syncwrites=true; compression=zstd:3" names,
// in either case. If it cannot read the text, [Open] returns the error.
func (opt Options) FromSuperFlag(superflag string) Options {
	for setting := range strings.SplitSeq(superflag, ";") {
		if setting = strings.TrimSpace(setting); setting == "" {
			continue
		}
		if err := opt.apply(setting); err != nil && opt.unreadable == nil {
			name, _, _ := strings.Cut(setting, "=") // the value may be a URL with a password
			opt.unreadable = fmt.Errorf("the setting %q of FromSuperFlag: %w", name, err)
		}
	}
	return opt
}

func (opt *Options) apply(setting string) error {
	name, text, found := strings.Cut(setting, "=")
	if !found {
		return errors.New("it has no value: write name=value")
	}
	name, text = strings.TrimSpace(name), strings.TrimSpace(text)
	if strings.EqualFold(name, "compression") {
		return opt.setCompression(text)
	}
	field := reflect.ValueOf(opt).Elem().FieldByNameFunc(func(field string) bool { return strings.EqualFold(field, name) })
	if !field.CanSet() {
		return errors.New("there is no such option")
	}
	return setField(field, text)
}

// setField takes an empty text for the zero value. What it sets beside an error is never used.
func setField(field reflect.Value, text string) error {
	number := cmp.Or(text, "0")
	switch {
	case field.Kind() == reflect.String:
		field.SetString(text)
		return nil
	case field.Kind() == reflect.Bool:
		value, err := strconv.ParseBool(number)
		field.SetBool(value)
		return err
	case field.CanInt():
		value, err := strconv.ParseInt(number, 0, field.Type().Bits())
		field.SetInt(value)
		return err
	case field.CanUint():
		value, err := strconv.ParseUint(number, 0, field.Type().Bits())
		field.SetUint(value)
		return err
	case field.CanFloat():
		value, err := strconv.ParseFloat(number, 64)
		field.SetFloat(value)
		return err
	}
	return errors.New("a text cannot set this option: use its With method")
}

func (opt *Options) setCompression(text string) (err error) {
	switch kind, level, _ := strings.Cut(text, ":"); kind {
	case "", "0", "none":
		opt.Compression, opt.ZSTDCompressionLevel = options.None, 0
	case "1", "snappy":
		opt.Compression, opt.ZSTDCompressionLevel = options.Snappy, 0
	case "2", "zstd":
		opt.Compression = options.ZSTD
		opt.ZSTDCompressionLevel, err = strconv.Atoi(cmp.Or(level, "3"))
	default:
		err = errors.New("give none, snappy, zstd, or zstd and a level, as in zstd:3")
	}
	return err
}
