package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/rebalance"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// A page is a result in words.
type page struct{ bytes.Buffer }

func (p *page) line(format string, args ...any) {
	p.WriteString(termfmt.Text(fmt.Sprintf(format, args...), "") + "\n")
}

// table aligns cells to the right, and leaves the last of each row as it is.
func (p *page) table(rows [][]string) {
	var aligned strings.Builder
	w := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, row := range rows {
		last := len(row) - 1
		_, _ = io.WriteString(w, strings.Join(row[:last], "\t")+"\t  "+termfmt.Text(row[last], "")+"\n") // memory cannot fail
	}
	_ = w.Flush()
	for line := range strings.Lines(aligned.String()) {
		p.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
}

// A column is one more fact about each bucket.
type column struct {
	title string
	cell  func(rebalance.Bucket) string
}

// buckets draws each bucket's keys, followed by what remark says of it.
func (p *page) buckets(buckets []rebalance.Bucket, remark func(rebalance.Bucket) string, more ...column) {
	var most int64
	for _, b := range buckets {
		most = max(most, b.Keys)
	}
	header := []string{"bucket", "labels", "keys", "size"}
	for _, c := range more {
		header = append(header, c.title)
	}
	rows := [][]string{append(header, "")}
	for _, b := range buckets {
		row := []string{fmt.Sprint(b.ID), humanize.Comma(b.Labels), humanize.Comma(b.Keys), termfmt.Bytes(b.Bytes)}
		for _, c := range more {
			row = append(row, c.cell(b))
		}
		rows = append(rows, append(row, termfmt.Bar(b.Keys, most)+"  "+remark(b)))
	}
	p.table(rows)
}

// oversized names the parts that no move can split, if there are any.
func (p *page) oversized(parts string) {
	if parts != "" {
		p.line("too large for a bucket, and cannot be split: %s", parts)
	}
}

func noRemark(rebalance.Bucket) string { return "" }

func amount(keys, bytes int64) string {
	return termfmt.Count(keys, "key") + " (" + termfmt.Bytes(bytes) + ")"
}

// result prints value as JSON if that is asked for, and else in words.
func result[T any](a *app, value T, words func(*page)) error {
	var p page
	if !a.json {
		words(&p)
	} else if err := appendJSON(&p.Buffer, value); err != nil {
		return err
	}
	_, err := p.WriteTo(os.Stdout)
	return err
}

// appendJSON also escapes the control characters that JSON allows.
func appendJSON[T any](out *bytes.Buffer, value T) error {
	text, err := json.Marshal(value)
	out.Write(transfer.AppendVisible(nil, text))
	out.WriteByte('\n')
	return err
}

// note tells the user something beside the result.
func note(format string, args ...any) {
	fmt.Fprintln(os.Stderr, termfmt.Text(fmt.Sprintf(format, args...), ""))
}
