package jdl

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/expr"
)

var countedTag = regexp.MustCompile(`^(\d{1,6})(processors|gb)$`)

func (d *description) needs(s *api.Step) {
	s.Priority = d.integer("Priority", 0)
	s.Retries = d.integer("RetryCount", 0)
	s.Needs.Time = time.Duration(cmp.Or(d.integer("CPUTime", 0), d.integer("MaxCPUTime", 0))) * time.Second
	s.Needs.GPUs = d.integer("GPUNumber", 0)
	s.Needs.MemoryBytes = int64(d.integer("MinRAM", 0)) << 20
	total := max(d.integer("CpuNumber", 0), d.integer("NodeNumber", 0))
	perNode := d.integer("SMPGranularity", 0)
	if hosts := d.integer("HostNumber", 0); hosts > 1 {
		s.Needs.Nodes = hosts
		total = (total + hosts - 1) / hosts
	} else if hosts == 0 && total > max(perNode, 1) {
		d.session.Warnf(d.at(cmp.Or(d.given("CpuNumber"), "NodeNumber")), "all %d cores are on one node, as the job has no HostNumber", total)
	}
	s.Needs.Cpus = cmp.Or(d.integer("NumberOfProcessors", 0), d.integer("MinNumberOfProcessors", 0), max(total, perNode))
	if sites := d.list("Site"); !slices.ContainsFunc(sites, func(site string) bool { return strings.EqualFold(site, "any") }) {
		s.Sites = sites
	}

	var clauses []string
	if text := d.expression("Requirements"); text != "" {
		clauses = append(clauses, text)
	}
	for _, site := range append(d.list("BannedSites"), d.list("BannedSite")...) {
		clauses = append(clauses, "TARGET.Site != "+expr.Quote(site))
	}
	for _, tag := range append(d.list("Tags"), d.list("Tag")...) {
		if !applyTag(&s.Needs, strings.ToLower(tag)) {
			d.session.Warnf(d.at(cmp.Or(d.given("Tags"), "Tag")), "Tags: only a pilot that is started with --attr Tags=%s, or a list that holds it, will run the job", tag)
			clauses = append(clauses, "stringListIMember("+expr.Quote(tag)+`, TARGET.Tags ?: "")`)
		}
	}
	s.Requirements = strings.Join(clauses, ") && (")
	if len(clauses) > 1 {
		s.Requirements = "(" + s.Requirements + ")"
	}
	s.Rank = d.expression("Rank")
}

// given returns name if the description has it.
func (d *description) given(name string) string {
	if d.find(name) == nil {
		return ""
	}
	return name
}

// applyTag honours the tags that DIRAC derives from resources, and reports false for any other.
func applyTag(needs *api.Needs, tag string) bool {
	m := countedTag.FindStringSubmatch(tag)
	switch {
	case tag == "gpu" || tag == "nvidiagpu":
		needs.GPUs = max(needs.GPUs, 1)
	case tag == "multiprocessor":
		needs.Cpus = max(needs.Cpus, 2)
	case m == nil:
		return false
	default:
		n, _ := strconv.Atoi(m[1]) // six digits at most
		if m[2] == "gb" {
			needs.MemoryBytes = max(needs.MemoryBytes, int64(n)<<30)
		} else {
			needs.Cpus = max(needs.Cpus, n)
		}
	}
	return true
}

// glue gives what a pilot has in place of the attributes of the GLUE schema.
var glue = map[string]string{
	"gluecestatestatus":                `"Production"`,
	"glueceuniqueid":                   "TARGET.Site",
	"gluesiteuniqueid":                 "TARGET.Site",
	"glueceinfohostname":               "TARGET.Machine",
	"gluehostarchitectureplatformtype": "TARGET.Arch",
	"gluehostmainmemoryramsize":        "TARGET.Memory",
	"gluehostmainmemoryvirtualsize":    "TARGET.Memory",
	"gluehostarchitecturesmpsize":      "TARGET.Cpus",
	"glueceinfototalcpus":              "TARGET.Cpus",
	"gluecestatefreecpus":              "TARGET.Cpus",
	"gluecestatefreejobslots":          "TARGET.Cpus",
	"gluecepolicymaxcputime":           "(TARGET.TimeLeft / 60)",
	"gluecepolicymaxwallclocktime":     "(TARGET.TimeLeft / 60)",
	"gluecestateestimatedresponsetime": "0",
	"gluecestatewaitingjobs":           "0",
}

// expression translates Requirements or Rank. A pilot's own --attr comes before the stand-in for it.
func (d *description) expression(name string) string {
	written := d.fill(d.written(name))
	if written == "" {
		return ""
	}
	if written[0] == '[' || written[0] == '"' && stringEnd(written, 0) == len(written)-1 {
		d.fail(d.at(name), "%s takes an expression without quotes or brackets around it, such as other.Memory > 2000", name)
	}
	d.keep(d.session.Spend(d.at(name), 20*len(written)))
	translate := func(withOwn bool) string {
		return expr.Rewrite(written, func(scope, attribute, original string) string {
			standIn := glue[strings.ToLower(attribute)]
			own := d.find(attribute)
			switch {
			case scope != "target" && own != nil:
				return "(" + d.fill(d.written(attribute)) + ")"
			case standIn != "" && withOwn:
				return "(TARGET." + attribute + " ?: " + standIn + ")"
			case standIn != "":
				return standIn
			case scope == "target":
				return "TARGET." + attribute
			}
			return original
		})
	}
	if d.index == 0 {
		expr.WarnOfUnknown(d.session, d.at(name), name, translate(false), nil)
		if lower := strings.ToLower(written); strings.Contains(lower, "uniqueid") || strings.Contains(lower, "infohostname") {
			d.session.Warnf(d.at(name), "%s names a computing element, which is compared with each pilot's site or host", name)
		}
	}
	return translate(true)
}
