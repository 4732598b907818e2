package submit

import (
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/expr"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// firstStart is the ad of a job that has not run yet, in which requests are evaluated.
func (b *builder) firstStart() *classad.Ad {
	ad := &classad.Ad{}
	for _, name := range []string{"NumJobStarts", "NumJobCompletions", "NumHolds", "NumShadowStarts"} {
		ad.Set(name, classad.Int(0))
	}
	ad.Set("RequestCpus", classad.Int(int64(max(b.Needs.Cpus, 1))))
	ad.Set("CurrentTime", classad.Int(b.session.Now.Unix()))
	ad.Set("QDate", classad.Int(b.session.Now.Unix()))
	for name, text := range b.Attributes {
		if e, err := classad.Parse(text); err == nil {
			ad.SetExpr(name, e)
		}
	}
	return ad
}

// number evaluates the value of a command or attribute, which may be empty.
func (b *builder) number(name, text string, at source.Pos, limit float64) float64 {
	text = unquote(text)
	if text == "" || strings.EqualFold(text, "undefined") {
		return 0
	}
	b.limit(at, 0, 20*len(text))
	n, err := expr.Number(text, nil)
	if err != nil {
		b.limit(at, 0, 1000*len(b.Attributes))
		if n, err = expr.Number(text, b.firstStart()); err != nil {
			b.fail(at, "%s: %.60q is not a number that can be worked out before the job runs: write a plain one", name, text)
		}
	}
	if lower := strings.ToLower(text); strings.Contains(lower, "usage") || strings.Contains(lower, "numjob") {
		b.session.Warnf(at, "%s is worked out once, for the first attempt, and does not grow", name)
	}
	if math.Abs(n) > limit {
		b.fail(at, "%s is too large", name)
	}
	return n
}

// request returns a command's value or, failing that, the attribute's that it sets.
func (b *builder) request(command string) (string, source.Pos) {
	text, at := b.value(command)
	if text == "" {
		return b.attribute(strings.ReplaceAll(command, "_", ""))
	}
	return text, at
}

func (b *builder) attribute(name string) (string, source.Pos) {
	m := b.macros["my."+name]
	if m == nil {
		return "", b.result.Queue
	}
	text, _ := b.lookup(m.name, m.at)
	return strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(text), ";")), m.at
}

func (b *builder) integer(command string) int {
	text, at := b.request(command)
	return int(math.Ceil(b.number(command, text, at, math.MaxInt32)))
}

func (b *builder) size(command string, unit int64) int64 {
	text, at := b.request(command)
	if text == "" {
		return 0
	}
	if size, err := units.Size(unquote(text), unit); err == nil {
		return size
	}
	return int64(math.Ceil(b.number(command, text, at, 1<<36) * float64(unit)))
}

func (b *builder) resources() {
	for _, key := range b.attributes {
		text, at := b.attribute(key[len("my."):])
		name := b.macros[key].name
		name = name[len(name)-len(key)+len("my."):]
		if text == "" || strings.HasPrefix(key, "my.request") && aliases[key[len("my."):]] != "" {
			continue
		}
		if b.once(at, "attribute") {
			if _, err := classad.Parse(text); err != nil {
				b.fail(at, `+%s: %v; text needs quotes, as in +%[1]s = "text"`, name, err)
			}
		}
		if b.Attributes == nil {
			b.Attributes = map[string]string{}
		}
		b.Attributes[name] = text
	}
	b.Needs.Cpus = b.integer("request_cpus")
	b.Needs.GPUs = b.integer("request_gpus")
	b.Needs.MemoryBytes = b.size("request_memory", 1<<20)
	b.Needs.DiskBytes = b.size("request_disk", 1<<10)
	b.requireGPUs()
	b.concurrencyLimits()
	b.wallTime()
	b.image()
}

// flavours are CERN's names for lengths of time.
var flavours = map[string]time.Duration{
	"espresso": 20 * time.Minute, "microcentury": time.Hour, "longlunch": 2 * time.Hour, "workday": 8 * time.Hour,
	"tomorrow": 24 * time.Hour, "testmatch": 72 * time.Hour, "nextweek": 168 * time.Hour,
}

// wallTime takes the shortest of the limits, as pools spell them.
func (b *builder) wallTime() {
	limit := func(name, text string, at source.Pos, unit time.Duration) {
		d := time.Duration(b.number(name, text, at, 1e9/unit.Seconds())) * unit
		if d != 0 && (b.Needs.Time == 0 || d < b.Needs.Time) {
			b.Needs.Time = d
		}
	}
	for _, command := range []string{"allowed_execute_duration", "allowed_job_duration"} {
		text, at := b.value(command)
		limit(command, text, at, time.Second)
	}
	for _, name := range []string{"maxruntime", "requestruntime"} {
		text, at := b.attribute(name)
		limit("+"+name, text, at, time.Second)
	}
	text, at := b.attribute("maxwalltimemins")
	limit("+MaxWallTimeMins", text, at, time.Minute)
	if text, at := b.attribute("jobflavour"); text != "" && b.Needs.Time == 0 {
		b.Needs.Time = flavours[strings.ToLower(strings.Trim(text, `"'`))]
		if b.Needs.Time == 0 {
			b.session.Warnf(at, "+JobFlavour = %s sets no time limit that gaggle knows: write +MaxRuntime = SECONDS", text)
		}
	}
}

func (b *builder) image() {
	if name := b.name("docker_image"); name != "" {
		b.Container = "docker://" + strings.TrimPrefix(name, "docker://")
		return
	}
	name, at := b.value("container_image")
	if name == "" {
		name, at = b.attribute("singularityimage")
	}
	b.Container = unquote(name)
	if b.Container == "" || path.IsAbs(b.Container) {
		return
	}
	switch {
	case graph.IsURL(b.Container):
		if scheme, _, _ := strings.Cut(b.Container, "://"); !slices.Contains([]string{"docker", "oras", "library", "shub"}, scheme) {
			b.fail(at, "pilots cannot fetch an image from a %s:// URL: give a docker:// name, or the path of a copy that they can read", scheme)
		}
	default:
		b.Container = b.session.Local(source.Join(b.folder, b.Container))
		if b.once(at, "image") {
			b.session.Warnf(at, "the image is not sent with the job: pilots must be able to read %s", b.Container)
		}
	}
}

func (b *builder) policy() {
	b.Requirements = b.expression("requirements")
	b.Rank = b.expression("rank")
	b.Priority = b.integer("priority")
	b.Retries = b.integer("max_retries")
	b.MaxRunning = b.integer("max_materialize")
	if b.MaxRunning > 0 {
		b.Group = "cluster-" + strconv.Itoa(b.Totals.Clusters)
	}
	if text, at := b.value("deferral_time"); text != "" {
		text = strings.ReplaceAll(text, "time()", "CurrentTime")
		b.NotBefore = time.Unix(int64(b.number("deferral_time", text, at, 1e11)), 0).UTC()
	}
	if b.integer("machine_count") > 1 {
		b.fail(b.at("machine_count"), "machine_count is not supported, as HTCondor starts the program on every machine: write request_cpus, or a job file with nodes")
	}
	if b.integer("success_exit_code") != 0 {
		b.fail(b.at("success_exit_code"), "success_exit_code is not supported: start the program from a script that exits with 0 on success")
	}
	if name := b.name("batch_name"); b.result.Name == "" {
		b.result.Name = name
	}
}

func (b *builder) expression(command string) string {
	text, at := b.value(command)
	text = strings.TrimSuffix(text, ";")
	if text != "" && b.once(at, command) {
		expr.WarnOfUnknown(b.session, at, command, text, b.Attributes)
	}
	return text
}

// atMatch fills in the $$(NAME) that HTCondor would once a machine is chosen,
// where the answer is the same on every pilot.
func (p *parser) atMatch(text string, at source.Pos) string {
	var out strings.Builder
	for p.err == nil {
		start := strings.Index(text, "$$(")
		if start < 0 {
			break
		}
		end := closing(text, start+2)
		if end < 0 {
			break
		}
		body := text[start+3 : end]
		name, value, hasFallback := strings.Cut(body, ":")
		if strings.HasPrefix(body, "[") {
			name = strings.Trim(body, "[]")
		}
		p.mustSpellOut = p.mustSpellOut || strings.Contains(name, fold.Counter)
		switch known, ok := p.onEveryPilot(name, at); {
		case ok:
			value = known
		case hasFallback && graph.IsIdentifier(name):
			p.session.Warnf(at, "$$(%s) always takes its default", body)
		default:
			p.fail(at, "$$(%.60s) is filled in on the machine, which gaggle does not do: write the value, or read $GAGGLE_SITE, $GAGGLE_PILOT or $GAGGLE_CPUS in a script", body)
		}
		out.WriteString(text[:start] + value)
		text = text[end+1:]
	}
	if out.Len() == 0 {
		return text
	}
	return out.String() + text
}

// onEveryPilot evaluates an expression for a slot that holds just what the job requests.
func (p *parser) onEveryPilot(text string, at source.Pos) (string, bool) {
	p.limit(at, 0, 1000+20*len(text))
	e, err := classad.Parse(text)
	if err != nil {
		return "", false
	}
	slot := &classad.Ad{}
	slot.Set("Arch", classad.String("X86_64"))
	slot.Set("OpSys", classad.String("LINUX"))
	for _, prefix := range []string{"", "Request"} {
		slot.Set(prefix+"Cpus", classad.Int(int64(max(p.needs.Cpus, 1))))
		slot.Set(prefix+"GPUs", classad.Int(int64(p.needs.GPUs)))
		if p.needs.MemoryBytes > 0 {
			slot.Set(prefix+"Memory", classad.Int(p.needs.MemoryBytes>>20))
		}
	}
	v := e.Eval(slot, slot)
	if text, ok := v.Text(); ok {
		return text, true
	}
	_, ok := v.Number()
	return v.String(), ok
}
