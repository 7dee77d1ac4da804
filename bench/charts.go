package main

import (
	"bytes"
	"fmt"
	"image/color"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const chartWidth = 640

var (
	blue   = color.RGBA{0x00, 0x72, 0xb2, 0xff}
	orange = color.RGBA{0xd5, 0x5e, 0x00, 0xff}
	grey   = color.Gray{0xe8}
)

func newPlot(title, x, y string) *plot.Plot {
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	plotter.DefaultFont = plot.DefaultFont
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	p.Title.Padding = 6
	return p
}

func render(plots [][]*plot.Plot, height vg.Length) ([]byte, error) {
	canvas := vgsvg.New(chartWidth, height)
	whole := draw.New(canvas)
	whole.SetColor(color.White) // a page may be dark
	whole.Fill(whole.Path())
	tiles := draw.Tiles{Rows: len(plots), Cols: len(plots[0]), PadX: 12, PadY: 8, PadTop: 8, PadBottom: 8, PadLeft: 8, PadRight: 12}
	for i, row := range plot.Align(plots, tiles, whole) {
		for j, tile := range row {
			plots[i][j].Draw(tile)
		}
	}
	var svg bytes.Buffer
	_, err := canvas.WriteTo(&svg)
	return svg.Bytes(), err
}

func drawStages(stages []stage) ([]byte, error) {
	var row []*plot.Plot
	var largest int64
	most := len(stages[len(stages)-1].Bytes)
	for _, st := range stages {
		largest = max(largest, slices.Max(st.Bytes))
	}
	for _, st := range stages {
		var sizes plotter.Values
		var ticks plot.ConstantTicks
		for i, n := range st.Bytes {
			if sizes = append(sizes, float64(n)/1e6); i%(1+most/13) == 0 {
				ticks = append(ticks, plot.Tick{Value: float64(i), Label: fmt.Sprint(i)})
			}
		}
		bars, err := plotter.NewBarChart(sizes, chartWidth/5/vg.Length(most))
		if err != nil {
			return nil, err
		}
		bars.Color, bars.LineStyle.Width = blue, 0
		p := newPlot(st.Name, "bucket", "MB")
		p.Add(bars)
		p.X.Min, p.X.Max, p.X.Tick.Marker, p.Y.Max = 0, float64(most-1), ticks, float64(largest)/1e6*1.05
		row = append(row, p)
	}
	return render([][]*plot.Plot{row}, 220)
}

// shade marks the moves on a plot.
type shade struct {
	moves []span
	named bool
}

func (s shade) Plot(c draw.Canvas, p *plot.Plot) {
	x, _ := p.Transforms(&c)
	for _, m := range s.moves {
		c.FillPolygon(grey, []vg.Point{{X: x(m.Start), Y: c.Min.Y}, {X: x(m.End), Y: c.Min.Y}, {X: x(m.End), Y: c.Max.Y}, {X: x(m.Start), Y: c.Max.Y}})
		if style := p.Title.TextStyle; s.named {
			c.FillText(style, vg.Point{X: x((m.Start + m.End) / 2), Y: c.Max.Y - 2}, m.Name)
		}
	}
}

func addLine(p *plot.Plot, t *timeline, name string, ink color.Color, value func(point) float64) error {
	var xys plotter.XYs
	for _, pt := range t.Points {
		if y := value(pt); y > 0 || name == "" { // an interval without such an operation has no p99
			xys = append(xys, plotter.XY{X: pt.Time, Y: y})
		}
	}
	if len(xys) == 0 {
		return nil
	}
	line, err := plotter.NewLine(xys)
	if err != nil {
		return err
	}
	line.Color, line.Width = ink, 1.5
	if p.Add(line); name != "" {
		p.Legend.Add(name, line)
	}
	return nil
}

func drawTimeline(t *timeline) ([]byte, error) {
	top := newPlot(fmt.Sprintf("Moves on %s buckets, under %s operations a second", t.Engine, number(t.Arrivals)), "", "thousand ops/s")
	bottom := newPlot("", "seconds", "p99 in ms")
	top.Add(shade{t.Moves, true})
	bottom.Add(shade{t.Moves, false})
	for _, err := range []error{
		addLine(top, t, "", color.Black, func(p point) float64 { return p.Throughput / 1000 }),
		addLine(bottom, t, "Put", orange, func(p point) float64 { return p.PutP99 }),
		addLine(bottom, t, "Get", blue, func(p point) float64 { return p.GetP99 }),
	} {
		if err != nil {
			return nil, err
		}
	}
	for _, p := range []*plot.Plot{top, bottom} {
		p.X.Min, p.X.Max, p.Y.Min, p.Y.Max, p.Legend.Top = 0, t.Points[len(t.Points)-1].Time, 0, p.Y.Max*1.3, true
	}
	return render([][]*plot.Plot{{top}, {bottom}}, 360)
}
