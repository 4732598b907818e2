package config

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
)

var (
	variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
	plainInteger = regexp.MustCompile(`^-?(0|[1-9][0-9]*)$`)
	twoFlags     = regexp.MustCompile(`^--?[A-Za-z][\w-]*(\s|=\S*\s+--?[A-Za-z])`)
	// ownAttributes are those that a pilot finds out for itself.
	ownAttributes = []string{"name", "site", "cpus", "memory", "disk", "gpus", "timeleft", "localbytes", "currenttime"}
)

func (r *reader) scalar(f field) string {
	switch {
	case f.ShortTag() == "!!null":
		r.failAt(f.line, "%.40s has no value", f.key)
	case f.Kind != yaml.ScalarNode:
		r.failAt(f.line, "%.40s needs plain text here: put quotes around text that holds brackets or \": \"", f.key)
	case strings.ContainsRune(f.Value, 0):
		r.failAt(f.line, "%.40s holds a NUL character", f.key)
	}
	return f.Value
}

func (r *reader) word(f field) string { return strings.TrimSpace(r.scalar(f)) }

func (r *reader) choice(f field, known []string) string {
	text := strings.ToLower(r.word(f))
	if !slices.Contains(known, text) {
		if near := spelling.Suggest(text, known); near != "" {
			r.failAt(f.line, "%s cannot be %.40q: did you mean %s?", f.key, text, near)
		}
		r.failAt(f.line, "%s cannot be %.40q: choose from %s", f.key, text, strings.Join(known, ", "))
	}
	return text
}

func (r *reader) count(f field, least, most int) int {
	n, err := strconv.Atoi(r.word(f))
	if err != nil || n < least || n > most {
		r.failAt(f.line, "%s must be a whole number from %d to %d, not %.40q", f.key, least, most, f.Value)
	}
	return n
}

func (r *reader) size(f field) int64 {
	size, err := units.Size(r.word(f), 0)
	if err != nil {
		r.failAt(f.line, "%s: %v", f.key, err)
	} else if size < 1<<20 {
		r.failAt(f.line, "%s must be at least 1M", f.key)
	}
	return size
}

func (r *reader) duration(f field, least time.Duration) time.Duration {
	d, err := units.Duration(r.word(f))
	if err != nil {
		r.failAt(f.line, "%s: %v", f.key, err)
	} else if d < least || d > 365*24*time.Hour {
		r.failAt(f.line, "%s must be from %s to 365d", f.key, least)
	}
	return d
}

func (r *reader) boolean(f field) bool {
	return slices.Contains([]string{"true", "yes", "on"}, r.choice(f, []string{"true", "false", "yes", "no", "on", "off"}))
}

// gateway reads true, false or the address to listen on.
func (r *reader) gateway(f field) string {
	text := r.word(f)
	if !strings.ContainsAny(text, ":.0123456789") {
		if r.boolean(f) {
			return batch.AnyAddress
		}
		return ""
	}
	if _, port, err := hostaddr.Split(text); err != nil || port == 0 {
		r.failAt(f.line, `gateway must be true, false, or the HOST:PORT to listen on; ":7418" means that port on every interface`)
	}
	return text
}

// arguments reads a list in which each item is one argument, which no shell will split.
func (r *reader) arguments(f field) (list []string) {
	for _, item := range r.items(f) {
		text := r.scalar(item)
		if startsTypographic(text) {
			r.failAt(item.line, "%.40q starts with a typographic dash or quote: type a plain one", text)
		} else if twoFlags.MatchString(text) {
			r.failAt(item.line, "%.60q would be one argument: give each as an item of a list, like [-q, short]", text)
		}
		list = append(list, text)
	}
	return list
}

// startsTypographic says whether text starts with what a word processor makes of a dash or a quote.
func startsTypographic(text string) bool {
	first, _ := utf8.DecodeRuneInString(text)
	if first == '-' {
		return false
	}
	return unicode.Is(unicode.Pd, first) || strings.ContainsRune("−“‘", first)
}

func (r *reader) environment(f field) map[string]string {
	env := map[string]string{}
	for _, variable := range r.fields(f) {
		if !variableName.MatchString(variable.key) {
			r.failAt(variable.line, "%.40q cannot name a variable: use letters, digits and _", variable.key)
		}
		env[variable.key] = r.scalar(variable)
	}
	return env
}

func (r *reader) resources(f field) api.Amounts {
	var items []string
	for _, resource := range r.fields(f) {
		items = append(items, resource.key+"="+r.scalar(resource))
	}
	resources, err := api.ParseAmounts(items...)
	if err != nil {
		r.failAt(f.line, "resources: %v", err)
	}
	return resources
}

// attributes returns ClassAd source. Text is a string, never an expression.
func (r *reader) attributes(f field) map[string]string {
	attributes := map[string]string{}
	seen := map[string]bool{}
	for _, attribute := range r.fields(f) {
		switch name := strings.ToLower(attribute.key); {
		case !classad.ValidName(name):
			r.failAt(attribute.line, "%.40q cannot name an attribute: use letters, digits and _, and start with a letter", attribute.key)
		case slices.Contains(ownAttributes, name):
			r.failAt(attribute.line, "a pilot sets the attribute %s itself: its resources go under pilot", attribute.key)
		case seen[name]:
			r.failAt(attribute.line, "the attribute %s is given twice: names are case-blind", attribute.key)
		default:
			seen[name] = true
		}
		var values []string
		for _, item := range r.items(attribute) {
			values = append(values, r.literal(item))
		}
		if attribute.Kind == yaml.SequenceNode {
			attributes[attribute.key] = "{" + strings.Join(values, ", ") + "}"
		} else {
			attributes[attribute.key] = r.literal(attribute)
		}
	}
	return attributes
}

func (r *reader) literal(f field) string {
	text := r.scalar(f)
	switch f.ShortTag() {
	case "!!bool":
		return strings.ToLower(text)
	case "!!int":
		if n, err := strconv.ParseInt(text, 10, 64); err == nil && plainInteger.MatchString(text) {
			return classad.Int(n).String()
		}
	case "!!float":
		if x, err := strconv.ParseFloat(text, 64); err == nil && !math.IsInf(x, 0) && strings.ContainsAny(text, ".eE") {
			return classad.Real(x).String()
		}
	}
	return classad.String(text).String()
}
