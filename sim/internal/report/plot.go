package report

import (
	"fmt"
	"math"
	"strings"

	"github.com/gaggle-sched/gaggle/sim/internal/measure"
)

// plot is a drawing as plain values. The template makes the markup, and so escapes every text.
type plot struct {
	Name          string
	Width, Height int
	Paths         []path
	Labels        []label

	left, right, top, bottom float64
	scale                    scale
}

type path struct{ Class, D, Tip string }

type label struct {
	Class string
	X, Y  int
	Text  string
}

// scale maps values to shares of an axis.
type scale struct {
	log   bool
	ticks []float64
}

func linear(most float64) (s scale) {
	if most <= 0 {
		most = 1
	}
	step := math.Pow10(int(math.Floor(math.Log10(most / 5))))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step*factor*5 >= most*(1-1e-9) {
			step *= factor
			break
		}
	}
	for i := 0.0; (i-1)*step < most*(1-1e-9); i++ {
		s.ticks = append(s.ticks, i*step)
	}
	return s
}

// logarithmic starts at a millisecond.
func logarithmic(most float64) scale {
	s := scale{log: true, ticks: []float64{1e-3}}
	for power := -2; math.Pow10(power-1) < max(most, 1); power++ {
		s.ticks = append(s.ticks, math.Pow10(power))
	}
	return s
}

func newScale(log bool, most float64) scale {
	if log {
		return logarithmic(most)
	}
	return linear(most)
}

func (s scale) share(x float64) float64 {
	low := s.ticks[0]
	high := s.ticks[len(s.ticks)-1]
	if s.log {
		return math.Log(max(x, low)/low) / math.Log(high/low)
	}
	return x / high
}

func newPlot(name string, width, height int, s scale, format func(float64) string) *plot {
	p := &plot{Name: name, Width: width, Height: height, left: 54, right: float64(width - 12), top: 18, bottom: float64(height - 38), scale: s}
	for _, tick := range s.ticks {
		p.draw("grid", "", "M%.1f %.1fH%.1f", p.left, p.y(tick), p.right)
		p.write("end", p.left-6, p.y(tick)+4, format(tick))
	}
	return p
}

func (p *plot) y(value float64) float64 { return p.bottom - p.scale.share(value)*(p.bottom-p.top) }

func (p *plot) draw(class, tip, format string, args ...any) {
	p.Paths = append(p.Paths, path{class, fmt.Sprintf(format, args...), tip})
}

func (p *plot) write(class string, x, y float64, text string) {
	p.Labels = append(p.Labels, label{class, int(math.Round(x)), int(math.Round(y)), text})
}

type bar struct{ mean, low, high float64 }

// bars draws a group for each size, with a bar for each scheduler and a whisker over the workflows.
func (page *Page) bars(m *metric) *plot {
	most := 0.0
	for i := range page.Runs {
		most = max(most, m.of(&page.Runs[i]))
	}
	p := newPlot(m.Title, 560, 290, newScale(m.log, most), m.format)
	group := (p.right - p.left) / float64(len(page.Sizes))
	width := group / (float64(len(page.Schedulers)) + 0.6)
	for i, size := range page.Sizes {
		start := p.left + group*float64(i)
		p.write("middle", start+group/2, p.bottom+16, whole(size.Pilots)+" pilots")
		p.write("middle", start+group/2, p.bottom+31, whole(size.Tasks)+" tasks")
		for k, scheduler := range page.Schedulers {
			b := page.sample(m, size, scheduler)
			x := start + width*(float64(k)+0.8)
			tip := fmt.Sprintf("%s: %s (%s to %s)", scheduler, m.format(b.mean), m.format(b.low), m.format(b.high))
			p.draw("bar "+scheduler, tip, "M%.1f %.1fV%.1fh%.1fV%.1fz", x-width/2+1, p.bottom, p.y(b.mean), width-2, p.bottom)
			p.draw("whisker", "", "M%.1f %.1fh6m-3 0V%.1fm-3 0h6", x-3, p.y(b.low), p.y(b.high))
			p.write("middle value", x, p.y(b.high)-4, terse(m, b.mean))
		}
	}
	return p
}

// terse is a value that fits above a bar.
func terse(m *metric, x float64) string {
	text := m.format(x)
	if strings.HasSuffix(text, "%") {
		return fmt.Sprintf("%.0f", 100*x)
	}
	text = strings.TrimSuffix(text, " s")
	if len(text) > 4 {
		return strings.TrimPrefix(text, "0")
	}
	return text
}

// series is a figure over the time of a run. One on a logarithmic scale is drawn as dots, since it has gaps.
type series struct {
	title string
	log   bool
	of    func(*measure.Point) (value float64, known bool)
}

func (s *series) draw(run *Run, all []Run) *plot {
	var most, minutes float64
	for _, other := range all {
		for i := range other.Timeline {
			value, _ := s.of(&other.Timeline[i])
			most = max(most, value)
			minutes = max(minutes, other.Timeline[i].At.Minutes())
		}
	}
	unit := "minutes"
	perUnit := 1.0
	if minutes > 300 {
		unit = "hours"
		perUnit = 60
	}
	p := newPlot(s.title, 280, 180, newScale(s.log, max(most, 4)), plain)
	across := linear(minutes / perUnit)
	x := func(at float64) float64 { return p.left + across.share(at)*(p.right-p.left) }
	for _, tick := range across.ticks {
		p.write("middle", x(tick), p.bottom+16, plain(tick))
	}
	p.write("middle", (p.left+p.right)/2, p.bottom+31, unit)
	var d strings.Builder
	for i := range run.Timeline {
		value, known := s.of(&run.Timeline[i])
		format := "L%.1f %.1f"
		if s.log || i == 0 {
			format = "M%.1f %.1fh0"
		}
		if known {
			fmt.Fprintf(&d, format, x(run.Timeline[i].At.Minutes()/perUnit), p.y(value))
		}
	}
	style := "line "
	if s.log {
		style = "dots "
	}
	p.draw(style+run.Scheduler, "", "%s", d.String())
	return p
}
