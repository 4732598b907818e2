// Package expr evaluates and inspects the ClassAd expressions in other systems' files.
package expr

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// Eval evaluates text with the attributes of my, which may be nil.
func Eval(text string, my *classad.Ad) (classad.Value, error) {
	e, err := classad.Parse(text)
	if err != nil {
		return classad.Value{}, err
	}
	return e.Eval(my, nil), nil
}

// Number evaluates text to a number that a whole one can hold exactly.
func Number(text string, my *classad.Ad) (float64, error) {
	// A padded number, such as 010, is decimal here and octal to the parser.
	if n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 53); err == nil {
		return float64(n), nil
	}
	v, _ := Eval(text, my) // what does not parse is not a number either
	if n, ok := v.Number(); ok && math.Abs(n) < 1<<53 {
		return n, nil
	}
	return 0, fmt.Errorf("%.60q is not a number", text)
}

// Quote spells text as a ClassAd string.
func Quote(text string) string { return classad.String(text).String() }

var token = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|\d[\w.]*|[A-Za-z_][\w.]*(?:\s*\()?`)

// Rewrite replaces each reference to an attribute with what change returns.
// The scope is "my", "target" or empty.
func Rewrite(text string, change func(scope, name, original string) string) string {
	return token.ReplaceAllStringFunc(text, func(word string) string {
		scope, name, scoped := strings.Cut(word, ".")
		if !scoped {
			scope = ""
			name = word
		}
		scope = strings.NewReplacer("other", "target", "self", "my").Replace(strings.ToLower(scope))
		if !classad.ValidName(name) || !slices.Contains([]string{"", "my", "target"}, scope) {
			return word
		}
		return change(scope, name, word)
	})
}

var provided = strings.Fields(`name site machine arch opsys cpus memory disk gpus timeleft loadavg speed localbytes currenttime
	requestcpus requestmemory requestdisk requestgpus requesttime availablegpus
	gpus_devicename gpus_globalmemorymb gpus_capability gpus_driverversion gpus_maxsupportedversion
	cudadevicename cudaglobalmemorymb cudacapability cudadriverversion cudamaxsupportedversion`)

// WarnOfUnknown names the attributes in an expression that neither pilots nor the task have.
func WarnOfUnknown(s *source.Session, at source.Pos, key, text string, own map[string]string) {
	var unknown []string
	Rewrite(text, func(scope, name, original string) string {
		known := slices.Contains(provided, strings.ToLower(name)) || slices.Contains(unknown, name)
		for attribute := range own {
			if scope != "target" && strings.EqualFold(attribute, name) {
				known = true
			}
		}
		if !known && len(unknown) < 10 {
			unknown = append(unknown, name)
		}
		return original
	})
	if unknown != nil {
		s.Warnf(at, "%s refers to %s, which a pilot has only if it is started with --attr NAME=VALUE", key, strings.Join(unknown, ", "))
	}
}
