// Package report draws runs as one HTML page that loads nothing and runs no script.
package report

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"math"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/sim/internal/baseline"
	"github.com/gaggle-sched/gaggle/sim/internal/measure"
)

// Page is what the report shows: the run that was asked for, and a run for each
// size, scheduler and workflow. The last size is the largest.
type Page struct {
	Command               string
	Asked                 *measure.Result
	Seed                  uint64
	Sizes                 []Size
	Schedulers, Workflows []string
	Runs                  []Run
}

// Size is that of a pool and its work.
type Size struct{ Pilots, Tasks int }

// Run is one experiment.
type Run struct {
	Size
	Scheduler, Workflow, Command string
	*measure.Result
}

// metric is a figure that is compared across sizes.
type metric struct {
	Title, Figure, Note string
	format              func(float64) string
	log                 bool
	of                  func(*Run) float64
}

var metrics = []metric{
	{"Requests to the queue", "2", "For each task, registration included. The baselines are fitted to the paper's 5, 9 and 12.", plain, false,
		func(r *Run) float64 { return float64(r.QueueRequests) / float64(r.Tasks) }},
	{"Delay between tasks", "3", "From a task's end to its pilot's next start, while one was ready. The scale is logarithmic.", seconds, true,
		func(r *Run) float64 { return r.Delay.Mean }},
	{"Makespan", "4", "Minutes from submission to the last result.", plain, false, func(r *Run) float64 { return r.Makespan / 60 }},
	{"Inputs from a cache", "7", "From the pilot's own or a peer's, and not from storage.", percent, false, func(r *Run) float64 { return r.CacheHit }},
	{"Inputs from the local disk", "8", "A merge reads two pilots' files, so it seldom passes 50%.", percent, false, func(r *Run) float64 { return r.LocalHit }},
}

// plain keeps two or three digits.
func plain(x float64) string {
	if x == 0 || x >= 100 {
		return humanize.Comma(int64(math.Round(x)))
	}
	digits := max(1, 1-int(math.Floor(math.Log10(x))))
	return humanize.Ftoa(math.Round(x*math.Pow10(digits)) / math.Pow10(digits))
}

func seconds(x float64) string { return plain(x) + " s" }
func percent(x float64) string { return humanize.Ftoa(math.Round(1000*x)/10) + "%" }
func whole(n int) string       { return humanize.Comma(int64(n)) }

// sample sums up a metric over the workflows.
func (p *Page) sample(m *metric, size Size, scheduler string) (b bar) {
	var values []float64
	for i := range p.Runs {
		if r := &p.Runs[i]; r.Size == size && r.Scheduler == scheduler {
			values = append(values, m.of(r))
			b.mean += m.of(r) / float64(len(p.Workflows))
		}
	}
	b.low = slices.Min(values)
	b.high = slices.Max(values)
	return b
}

type figure struct {
	Title, Figure, Note string
	Plot                *plot
}

type row struct {
	Name  string
	Cells []string
}

type strip struct {
	Name    string
	Figures []figure
}

// view is what the template reads.
type view struct {
	*Page
	Largest     Size
	Summary     []row
	Comparisons []figure
	AskedStrip  strip
	Strips      []strip
	Costs       []baseline.Cost
	Broken      []Run
}

//go:embed page.html
var source string

var page = template.Must(template.New("page").Funcs(template.FuncMap{
	"plain": plain, "seconds": seconds, "percent": percent, "whole": whole,
	"minutes": func(s float64) string { return plain(s/60) + " min" },
}).Parse(source))

// HTML draws the page.
func (p *Page) HTML() ([]byte, error) {
	v := view{Page: p, Largest: p.Sizes[len(p.Sizes)-1], Costs: baseline.Costs, AskedStrip: timelines([]Run{{Scheduler: "asked", Result: p.Asked}})[0]}
	for i := range metrics {
		m := &metrics[i]
		summary := row{Name: m.Title + map[string]string{"2": ", for each task", "4": ", minutes"}[m.Figure]}
		for _, scheduler := range p.Schedulers {
			summary.Cells = append(summary.Cells, m.format(p.sample(m, v.Largest, scheduler).mean))
		}
		v.Summary = append(v.Summary, summary)
		v.Comparisons = append(v.Comparisons, figure{m.Title, m.Figure, m.Note, p.bars(m)})
	}
	v.Strips = timelines(slices.DeleteFunc(slices.Clone(p.Runs), func(r Run) bool { return r.Size != v.Largest || r.Workflow != p.Workflows[0] }))
	v.Broken = slices.DeleteFunc(slices.Clone(p.Runs), func(r Run) bool { return len(r.Violations) == 0 })
	var out bytes.Buffer
	if err := page.Execute(&out, v); err != nil {
		return nil, fmt.Errorf("drawing the report: %w", err)
	}
	return out.Bytes(), nil
}

// timelines draws runs on the same scales, so that they can be compared by eye.
func timelines(runs []Run) []strip {
	strips := make([]strip, len(runs))
	for _, s := range []series{
		{"Tasks running", false, func(p *measure.Point) (float64, bool) { return float64(p.Running), true }},
		{"Requests so far", false, func(p *measure.Point) (float64, bool) { return float64(p.Requests), true }},
		{"Delay between tasks, s", true, func(p *measure.Point) (float64, bool) { return p.Delay, p.Delays > 0 }},
		{"Requests open at the queue", false, func(p *measure.Point) (float64, bool) { return float64(p.Pending), true }},
	} {
		for i := range runs {
			strips[i].Name = runs[i].Scheduler
			strips[i].Figures = append(strips[i].Figures, figure{Title: s.title, Plot: s.draw(&runs[i], runs)})
		}
	}
	return strips
}
