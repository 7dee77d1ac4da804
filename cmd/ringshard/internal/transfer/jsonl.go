package transfer

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// AppendField appends one member of a JSON object. Bytes that are not plain text
// go in base64, under name_base64, so any survive and none reach a terminal.
func AppendField(dst []byte, name string, data []byte) []byte {
	if utf8.Valid(data) && !bytes.ContainsFunc(data, func(r rune) bool { return !unicode.IsGraphic(r) && !strings.ContainsRune("\t\r\n", r) }) {
		return appendString(append(appendString(dst, name), ':'), string(data))
	}
	dst = append(appendString(dst, name+"_base64"), ':', '"')
	return append(base64.StdEncoding.AppendEncode(dst, data), '"')
}

func appendString(dst []byte, text string) []byte {
	out := bytes.NewBuffer(dst)
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string and a buffer cannot fail
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}

// jsonLines is a file with an object on each line.
type jsonLines struct {
	*textFile
	key, value string // fields; a value of "" is the whole line
}

func openLines(path string, o Options) (*jsonLines, error) {
	text, err := openText(path, o.Encoding)
	if o.Key == "" { // as export writes it
		o.Key, o.Value = "key", cmp.Or(o.Value, "value")
	}
	return &jsonLines{text, o.Key, o.Value}, err
}

func (j *jsonLines) each(visit visitor) error {
	return j.lines(func(line []byte, number int) error {
		if line = bytes.TrimSpace(bytes.TrimPrefix(line, []byte("\ufeff"))); len(line) == 0 {
			return nil
		}
		key, value, err := j.parse(line)
		if err != nil {
			return atLine(number, err)
		}
		return visit(key, value, number)
	})
}

func (j *jsonLines) parse(line []byte) (key, value []byte, err error) {
	if line[0] == '[' {
		return nil, nil, errors.New("this is a JSON array: write one object a line, as jq -c '.[]' does")
	}
	var object map[string]json.RawMessage
	if err := json.Unmarshal(line, &object); err != nil {
		return nil, nil, fmt.Errorf("it is not one whole JSON object (%w): write one a line, as jq -c does", err)
	}
	if raw := object[j.key]; len(raw) > 0 && strings.ContainsRune("[{n", rune(raw[0])) {
		return nil, nil, fmt.Errorf("the field %q is no key: give --key one with a string or a number", j.key)
	}
	if key, err = field(object, j.key, "--key"); err != nil || j.value == "" {
		return key, line, err
	}
	value, err = field(object, j.value, "--value")
	return key, value, err
}

// field returns the text of a string, and any other value as it is written.
func field(object map[string]json.RawMessage, name, flag string) (data []byte, err error) {
	raw, plain := object[name]
	encoded, binary := object[name+"_base64"]
	switch {
	case plain && binary:
		return nil, fmt.Errorf("it has both %q and %q: remove one", name, name+"_base64")
	case binary:
		if err := json.Unmarshal(encoded, &data); err != nil || data == nil {
			return nil, fmt.Errorf("the field %q is not base64", name+"_base64")
		}
		return data, nil
	case !plain:
		return nil, fmt.Errorf("it has no field %q, only %.40q: give one to %s", name, slices.Sorted(maps.Keys(object))[:min(len(object), 30)], flag)
	case raw[0] != '"':
		return raw, nil
	}
	var text string
	err = json.Unmarshal(raw, &text)
	// The decoder stands U+FFFD in for half a surrogate pair, which could make two keys one.
	if n := strings.Count(text, "\ufffd"); n > 0 && n > bytes.Count(raw, []byte("\ufffd"))+bytes.Count(bytes.ToLower(raw), []byte(`\ufffd`)) {
		return nil, fmt.Errorf("the field %q has half a surrogate pair: correct it, or give its bytes as %q", name, name+"_base64")
	}
	return []byte(text), err
}
