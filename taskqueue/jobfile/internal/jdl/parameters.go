package jdl

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
)

// parameter is a placeholder and its value in each job.
type parameter struct {
	name   string
	marks  []string
	values []string
}

// parameters returns the placeholders of a description, all with a value for each of its jobs.
func (d *description) parameters() []parameter {
	var list []parameter
	count := 1
	for _, a := range d.attributes {
		base, name, named := strings.Cut(a.name, ".")
		if !strings.EqualFold(base, "Parameters") {
			continue
		}
		a.used = true
		p := parameter{name: "Parameter", marks: []string{"%s", "_PARAM_"}}
		if named {
			p = parameter{name: name, marks: []string{"%(" + name + ")s"}}
		} else if d.mentions("_PARAM_") {
			p.marks = p.marks[1:] // gLite gives % no meaning
		}
		if strings.HasPrefix(a.text, "{") {
			for _, value := range elements(a.text) {
				p.values = append(p.values, strings.Join(elements(value), ","))
			}
		} else {
			p.values = d.sequence(a)
		}
		if d.tooMany(a, len(p.values)) {
			return nil
		}
		switch {
		case len(p.values) == 0:
			d.fail(a.at, "%s gives no job: write a positive number or a list", a.name)
		case list != nil && len(p.values) != count:
			d.fail(a.at, "%s has %d values, but the parameters before it have %d", a.name, len(p.values), count)
		}
		list = append(list, p)
		count = len(p.values)
	}
	if d.err != nil {
		return nil
	}
	d.parametric = list != nil
	for _, a := range d.attributes {
		if base, name, named := strings.Cut(a.name, "."); named && strings.EqualFold(base, "ParameterStart") && d.find("Parameters") != nil {
			list = append(list, parameter{name, []string{"%(" + name + ")s"}, d.progression(a, "."+name, count)})
		}
	}
	if d.mentions("_PARAM_") && d.parametric {
		return list
	}
	number := parameter{name: "Number", marks: []string{"%n"}}
	id := parameter{name: "Job", marks: []string{"%j"}}
	for i := range count {
		number.values = append(number.values, fmt.Sprintf("%0*d", len(strconv.Itoa(count-1)), i))
		id.values = append(id.values, strconv.Itoa(i+1))
	}
	if !d.parametric {
		return []parameter{id}
	}
	return append(list, number, id)
}

// tooMany records an error if there are more jobs than can be read, and says whether it did.
func (d *description) tooMany(a *attribute, jobs int) bool {
	if jobs > fold.MaxTasks {
		d.fail(a.at, "more than %d jobs cannot be read: write a gaggle job file with for", fold.MaxTasks)
	}
	return jobs > fold.MaxTasks
}

func (d *description) mentions(mark string) bool {
	return slices.ContainsFunc(d.attributes, func(a *attribute) bool { return strings.Contains(a.text, mark) })
}

// sequence expands Parameters = N. To DIRAC N is the number of jobs; to gLite it is where counting stops.
func (d *description) sequence(a *attribute) []string {
	n := d.integer(a.name, 0)
	dirac := slices.ContainsFunc([]string{"%s", "%n", "%j", ")s"}, d.mentions)
	if !d.mentions("_PARAM_") && (dirac || !strings.EqualFold(d.text("JobType"), "parametric")) {
		return d.progression(a, "", n)
	}
	start := d.integer("ParameterStart", 0)
	step := d.integer("ParameterStep", 1)
	if step < 1 {
		d.fail(d.at("ParameterStep"), "ParameterStep must be positive")
		return nil
	}
	var values []string
	if d.tooMany(a, (n-start)/step) {
		return nil
	}
	for value := start; value < n; value += step {
		values = append(values, strconv.Itoa(value))
	}
	return values
}

// progression is DIRAC's: each value is the last one times the factor, plus the step.
func (d *description) progression(a *attribute, suffix string, count int) []string {
	whole := true
	read := func(name string, fallback float64) float64 {
		text := d.text(name + suffix)
		if text == "" {
			return fallback
		}
		value, err := strconv.ParseFloat(text, 64)
		if err != nil {
			d.fail(d.at(name+suffix), "%s takes a number, not %.40q", name, text)
		}
		whole = whole && !strings.ContainsAny(text, ".eE")
		return value
	}
	value := read("ParameterStart", 1)
	step := read("ParameterStep", 0)
	factor := read("ParameterFactor", 1)
	constant := step == 0 && factor == 1 && count > 1
	if constant && suffix == "" && d.mentions("%s") {
		d.session.Warnf(a.at, "%%s is the same in every job, as in DIRAC: write ParameterStep = 1, or use %%n")
	}
	if d.tooMany(a, count) {
		return nil
	}
	d.keep(d.session.Spend(a.at, 100*max(count, 0)))
	var values []string
	for i := 0; i < count && d.err == nil; i++ {
		if !(math.Abs(value) < 1<<53) {
			d.fail(a.at, "the parameter grows too large in job %d: list the values", i)
		}
		values = append(values, spell(value, whole))
		value = float64(value*factor) + step // the conversion forbids a fused operation, which rounds otherwise
	}
	return values
}

// spell prints a number as Python does.
func spell(value float64, whole bool) string {
	if !whole && value != 0 && math.Abs(value) < 1e-4 {
		return strconv.FormatFloat(value, 'e', -1, 64)
	}
	text := strconv.FormatFloat(value, 'f', -1, 64)
	if !whole && !strings.Contains(text, ".") {
		text += ".0"
	}
	return text
}
