package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/dustin/go-humanize"
)

// A figure is something that is measured.
type figure struct {
	ID    string `json:"id"`
	Title string `json:"title"`
	Unit  string `json:"unit"`
}

// A series is one subject's values for a figure, one for each run.
type series struct {
	figure
	Subject string    `json:"subject"`
	Ours    bool      `json:"ours"`
	Values  []float64 `json:"values"`
}

// A stage is the size of each bucket between moves.
type stage struct {
	Name  string  `json:"name"`
	Bytes []int64 `json:"bytes"`
}

type results struct {
	Config   config    `json:"config"`
	Machine  string    `json:"machine"`
	Series   []*series `json:"series"`
	Stages   []stage   `json:"stages,omitempty"`
	Timeline *timeline `json:"timeline,omitempty"`
	Scaling  *scaling  `json:"scaling,omitempty"`
}

func newResults(c config) results {
	return results{Config: c, Machine: fmt.Sprintf("%s, %s/%s, %d CPUs", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())}
}

func (r *results) add(f figure, subject string, ours bool, value float64) {
	i := slices.IndexFunc(r.Series, func(s *series) bool { return s.figure == f && s.Subject == subject })
	if i < 0 {
		i, r.Series = len(r.Series), append(r.Series, &series{figure: f, Subject: subject, Ours: ours})
	}
	r.Series[i].Values = append(r.Series[i].Values, value)
	log.Printf("%s: %s: %s %s", f.Title, subject, number(value), f.Unit)
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// number keeps three digits.
func number(x float64) string {
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", x), 64) // it was just printed
	return humanize.Commaf(rounded)
}

// table gives each peer's row the ratio of each of our medians to its own.
func (r *results) table() []byte {
	var out bytes.Buffer
	c := r.Config
	fmt.Fprintf(&out, "%s keys, values of %d bytes; medians of %d runs; %s\n", humanize.Comma(int64(c.Keys)), c.Value, c.Runs, r.Machine)
	shown := map[figure]bool{}
	for _, first := range r.Series {
		if shown[first.figure] {
			continue
		}
		shown[first.figure] = true
		rows := slices.DeleteFunc(slices.Clone(r.Series), func(s *series) bool { return s.figure != first.figure })
		ours := slices.DeleteFunc(slices.Clone(rows), func(s *series) bool { return !s.Ours })
		text := fmt.Sprintf("  \t%s\tlowest to highest", first.Unit)
		for _, o := range ours {
			text += "\t" + o.Subject + " ÷ this"
		}
		for _, s := range rows {
			text += fmt.Sprintf("\n  %s\t%s\t%s to %s", s.Subject, number(median(s.Values)), number(slices.Min(s.Values)), number(slices.Max(s.Values)))
			for _, o := range ours {
				if text += "\t"; !s.Ours {
					text += number(median(o.Values)/median(s.Values)) + "×"
				}
			}
		}
		fmt.Fprintf(&out, "\n%s\n", first.Title)
		w := tabwriter.NewWriter(&out, 0, 0, 3, ' ', 0)
		_, _ = io.WriteString(w, text+"\n") // memory cannot fail
		_ = w.Flush()
	}
	return out.Bytes()
}

func (r *results) benchstat() []byte {
	out := fmt.Appendf(nil, "goos: %s\ngoarch: %s\nkeys: %d\nvalue: %d\n", runtime.GOOS, runtime.GOARCH, r.Config.Keys, r.Config.Value)
	for _, s := range r.Series {
		subject := strings.Join(strings.FieldsFunc(s.Subject, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }), "_")
		for _, value := range s.Values {
			out = fmt.Appendf(out, "Benchmark%s/subject=%s 1 %g %s\n", s.ID, subject, value, s.Unit)
		}
	}
	return out
}

func (r *results) write(table io.Writer, dir string) error {
	if _, err := table.Write(r.table()); err != nil {
		return err
	}
	var names []string
	save := func(name string, data []byte, err error) error {
		if names = append(names, name); err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(dir, name), data, 0o600)
	}
	data, err := json.MarshalIndent(r, "", " ")
	err = errors.Join(save("results.json", data, err), save("benchstat.txt", r.benchstat(), nil))
	if r.Stages != nil && err == nil {
		data, err = drawStages(r.Stages)
		err = save("buckets.svg", data, err)
	}
	if r.Timeline != nil && err == nil {
		data, err = drawTimeline(r.Timeline)
		err = save("timeline.svg", data, err)
	}
	if r.Scaling != nil && err == nil {
		data, err = drawScaling(r.Scaling, r.Config.Keys)
		err = save("disks.svg", data, err)
	}
	if err == nil {
		_, err = fmt.Fprintf(table, "\nAll data checked out. In %s: %s\n", dir, strings.Join(names, ", "))
	}
	return err
}
