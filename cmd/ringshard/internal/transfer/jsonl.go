package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

// A jsonFile has an object for each entry: one on a line, indented, or in an array.
type jsonFile struct {
	*textFile
	options  Options // a Value of "" is the whole object
	asExport bool    // the user has chosen no field, so any others are left out unasked
}

func openJSON(path string, o Options) (*jsonFile, error) {
	text, err := openText(path, o.Encoding)
	asExport := len(o.Key) == 0 && o.Value == ""
	if len(o.Key) == 0 {
		o.Key, o.Value = []string{"key"}, cmp.Or(o.Value, "value")
	}
	return &jsonFile{text, o, asExport}, err
}

func (j *jsonFile) each(n *notes, visit visitor) error {
	n.all = append(n.all, j.assumed.all...)
	return j.read(func(text *bufio.Reader) error {
		objects := objectReader{in: text, notes: n, line: 1}
		var marks exportMarks
		for {
			object, line, err := objects.next()
			if errors.Is(err, io.EOF) {
				marks.check(n)
				return nil
			} else if err != nil {
				return err
			}
			e := entry{line: line, problem: checkObject(object)}
			if e.problem == nil {
				if bytes.ContainsRune(object, '\n') {
					object = compact(object)
				}
				expiry := j.noteFields(n, &marks, object, line)
				if e.key, e.value, e.problem = j.parse(n, object, line); e.problem == nil {
					e.expires, e.problem = parseExpiry(expiry)
				}
			}
			if err := visit(e); err != nil {
				return err
			}
		}
	})
}

// noteFields returns the field with the key's expiry, if the object is read as an entry of an export and has one.
func (j *jsonFile) noteFields(n *notes, marks *exportMarks, object []byte, line int) (expiry []byte) {
	marks.entries++
	isEntry := slices.Equal(j.options.Key, []string{"key"}) && j.options.Value == "value"
	for name, value := range members(object) {
		switch plain := strings.TrimSuffix(name, "_base64"); {
		case marks.see(name, value):
		case name == expiryField && isEntry:
			expiry = value
		case name == expiryField:
			n.count(`objects with "`+expiryField+`": %s; their keys do not expire, as they would without --key and --value`, place{line: line})
		case name == j.options.Value && string(value) == "null":
			n.count("values that are null: %s; each was stored as the text null", place{line: line})
		case j.asExport && plain != "key" && plain != "value":
			n.count(`fields other than "key" and "value": %s; they were left out, and --key key stores each object whole`, named(name))
		}
	}
	return expiry
}

func parseExpiry(raw []byte) (expires time.Time, err error) {
	if raw == nil || string(raw) == "null" {
		return time.Time{}, nil
	}
	if json.Unmarshal(raw, &expires) != nil || expires.Unix() <= 0 {
		return time.Time{}, fmt.Errorf(`the field %q is %.40s: give a time since 1970 such as "2030-01-31T12:00:00Z", or remove it`, expiryField, raw)
	}
	return expires, nil
}

func (j *jsonFile) parse(n *notes, object []byte, line int) (key, value []byte, err error) {
	parts := make([][]byte, len(j.options.Key))
	for i, name := range j.options.Key {
		f, err := findField(object, name, "--key")
		if err != nil {
			return nil, nil, err
		}
		if inner, ok := unwrap(f); ok {
			f = inner
			n.count("keys that are an object with one field: %s; that field's value is the key", place{line: line})
		}
		if strings.ContainsRune("[{n", rune(f.raw[0])) {
			return nil, nil, fmt.Errorf("the field %q is no key: give --key one with a string or a number, as OUTER.INNER if it is nested", name)
		}
		if parts[i], err = f.data(); err != nil {
			return nil, nil, err
		}
	}
	if key, err = j.options.joinKey(parts); err != nil || j.options.Value == "" {
		return key, object, err
	}
	f, err := findField(object, j.options.Value, "--value")
	if err == nil {
		value, err = f.data()
	}
	return key, value, err
}

// A field is a member of an object, as it is written.
type field struct {
	name   string
	raw    []byte
	base64 bool
}

// unwrap returns the one value in an object that only wraps it in its type, as {"$oid": "…"} and
// {"$date": {"$numberLong": "…"}} do in an export of MongoDB.
func unwrap(f field) (inner field, ok bool) {
	const deepest = 2
	for range deepest {
		if f.raw[0] != '{' || f.base64 {
			break
		}
		count := 0
		for name, raw := range members(f.raw) {
			inner, count = field{name: name, raw: raw}, count+1
		}
		if count != 1 {
			return field{}, false
		}
		f, ok = inner, true
	}
	return f, ok
}

// findField looks for name, for name_base64 and, if name has dots, in nested objects.
func findField(object []byte, name, flag string) (found field, err error) {
	var inner []byte
	var innerName string
	for other, raw := range members(object) {
		switch rest, _ := strings.CutPrefix(other, name); {
		case other == name, rest == "_base64" && other != rest:
			if found.name == other {
				return field{}, fmt.Errorf("it has the field %q twice: remove one", other)
			} else if found.raw != nil {
				return field{}, fmt.Errorf("it has both %q and %q: remove one", name, name+"_base64")
			}
			found = field{other, raw, other != name}
		case raw[0] == '{' && strings.HasPrefix(name, other+"."):
			inner, innerName = raw, name[len(other)+1:]
		}
	}
	switch {
	case found.raw != nil:
		return found, nil
	case inner != nil:
		return findField(inner, innerName, flag)
	}
	return field{}, missingField(object, name, flag)
}

// missingField also gives the way in for a file that is one object around all of its entries.
func missingField(object []byte, name, flag string) error {
	var names []string
	reshape := "if its fields are the entries, pipe it in through jq -c 'to_entries[]'"
	for other, raw := range members(object) {
		if names = append(names, other); raw[0] == '[' && bytes.TrimSpace(raw[1:])[0] == '{' {
			// The name is the file's text, so it stays out of the command that a user would paste.
			reshape = fmt.Sprintf("if the entries are in %.40q, pipe it in through jq -c '.NAME[]' with that name", other)
		}
		if len(names) == 30 {
			break
		}
	}
	if flag != "--key" {
		return fmt.Errorf("it has no field %q, only %.40q: give one to %s", name, names, flag)
	}
	return fmt.Errorf("it has no field %q, only %.40q: give one to --key or, %s", name, names, reshape)
}

// data returns the text of a string, and any other value as it is written.
func (f field) data() (data []byte, err error) {
	switch {
	case f.base64:
		if f.raw[0] != '"' || json.Unmarshal(f.raw, &data) != nil {
			return nil, fmt.Errorf("the field %q is not base64", f.name)
		}
		return data, nil
	case f.raw[0] != '"':
		return f.raw, nil
	case !bytes.ContainsRune(f.raw, '\\'):
		return f.raw[1 : len(f.raw)-1], nil
	}
	var text string
	err = json.Unmarshal(f.raw, &text)
	// The decoder stands U+FFFD in for half a surrogate pair, which could make two keys one.
	if n := strings.Count(text, "\ufffd"); n > 0 && n > bytes.Count(f.raw, []byte("\ufffd"))+bytes.Count(bytes.ToLower(f.raw), []byte(`\ufffd`)) {
		return nil, fmt.Errorf("the field %q has half a surrogate pair: correct it, or give its bytes as %q", f.name, f.name+"_base64")
	}
	return []byte(text), err
}
