package scenario

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/textfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// The fields of the Standard Workload Format that are used, counted from 0. A missing value is -1.
const (
	swfSubmitted  = 1
	swfRunTime    = 3
	swfProcessors = 4
	swfRequested  = 7
	swfStatus     = 10
	swfUser       = 11
	swfFields     = 18

	maxTraceLines = 20_000_000
)

// trace is a part of a file in the Standard Workload Format.
type trace struct {
	path string
	at   time.Duration
	// The first skip records are left out. If limited, reading stops after most jobs; else one more is an error.
	skip, most int
	limited    bool
}

type traceJob struct {
	line               int
	submitted, runTime float64
	processors, user   int
}

// addTo makes a job of each record. One wider than any pilot is divided into equal tasks that fit.
func (t *trace) addTo(s *Scenario) error {
	jobs, unusable, err := t.read()
	if err != nil {
		return err
	}
	if len(jobs) == 0 {
		return fmt.Errorf("%s has no job to replay", t.path)
	}
	widest := 1
	for i := range s.Sites {
		if s.Sites[i].Broken == "" {
			widest = max(widest, s.Sites[i].Cpus)
		}
	}
	first := slices.MinFunc(jobs, func(a, b traceJob) int { return cmp.Compare(a.submitted, b.submitted) }).submitted
	divided := 0
	for _, j := range jobs {
		place := fmt.Sprintf("%s:%d", t.path, j.line)
		tasks := (j.processors + widest - 1) / widest
		if max(j.submitted-first, j.runTime) > longest.Seconds() {
			return fmt.Errorf("%s: the job starts or runs for more than a year: choose a part of the trace with `skip` and `limit`", place)
		}
		if tasks > 1 {
			divided++
		}
		step := api.Step{Name: "main", Args: []string{"main"}, For: []api.Axis{counting("i", tasks)}, Needs: api.Needs{Cpus: (j.processors + tasks - 1) / tasks}}
		s.Jobs = append(s.Jobs, Job{
			Place: place, At: t.at + seconds(j.submitted-first), Owner: fmt.Sprint("user", max(j.user, 0)), Tasks: tasks,
			Job: api.Job{Steps: []api.Step{step}}, Steps: []Work{{RunTime: seconds(j.runTime)}},
		})
	}
	if unusable > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("%s: records left out, as partial runs or for lack of a time or of processors: %d", t.path, unusable))
	}
	if divided > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("%s: jobs wider than any pilot, and so cut into independent tasks: %d", t.path, divided))
	}
	return nil
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func (t *trace) read() (jobs []traceJob, unusable int, err error) {
	file, err := os.Open(t.path)
	if err != nil {
		return nil, 0, err
	}
	defer file.Close()
	buffered := bufio.NewReader(file)
	var content io.Reader = buffered
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" {
		if content, err = gzip.NewReader(buffered); err != nil {
			return nil, 0, fmt.Errorf("%s: %w", t.path, err)
		}
	}
	lines := bufio.NewScanner(textfile.NewReader(content))
	lines.Split(scanLines)
	line := 1
	skip := t.skip
	for ; lines.Scan(); line++ {
		if t.limited && len(jobs) == t.most {
			break
		}
		text, _, _ := strings.Cut(lines.Text(), ";")
		fields := strings.Fields(strings.Trim(text, "\x1a"))
		if line > maxTraceLines || (len(fields) > 0 && len(jobs) == t.most) {
			return nil, 0, fmt.Errorf("%s:%d: the trace is too long: choose up to %d jobs with `skip` and `limit`", t.path, line, MaxJobs)
		}
		if len(fields) == 0 {
			continue
		}
		job, usable, err := parseRecord(fields)
		job.line = line
		switch {
		case err != nil:
			return nil, 0, fmt.Errorf("%s:%d: %w", t.path, line, err)
		case skip > 0:
			skip--
		case usable:
			jobs = append(jobs, job)
		default:
			unusable++
		}
	}
	if err := lines.Err(); err != nil {
		return nil, 0, fmt.Errorf("%s:%d: the line cannot be read: %w", t.path, line, err)
	}
	return jobs, unusable, nil
}

// scanLines also takes a lone carriage return for a line's end, or the first comment would swallow such a file.
func scanLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	i := bytes.IndexAny(data, "\r\n")
	if i < 0 || i+1 == len(data) {
		return bufio.ScanLines(data, atEOF)
	}
	if data[i] == '\r' && data[i+1] != '\n' {
		return i + 1, data[:i], nil
	}
	return bufio.ScanLines(data, atEOF)
}

func parseRecord(fields []string) (job traceJob, usable bool, err error) {
	if len(fields) != swfFields {
		return job, false, fmt.Errorf("a record has %d numbers with spaces between them, and this has %d; a comment starts with a semicolon", swfFields, len(fields))
	}
	var values [swfFields]float64
	for i, text := range fields {
		if values[i], err = strconv.ParseFloat(text, 64); err != nil || !(math.Abs(values[i]) < 1e15) {
			return job, false, fmt.Errorf("field %d is %.40q, which is not a plain number", i+1, text)
		}
	}
	processors := values[swfProcessors]
	if processors <= 0 {
		processors = values[swfRequested]
	}
	if processors != math.Trunc(processors) || processors > MaxTasks {
		return job, false, fmt.Errorf("a job has a whole number of processors, up to %d, not %v", MaxTasks, processors)
	}
	job = traceJob{submitted: values[swfSubmitted], runTime: values[swfRunTime], processors: int(processors), user: int(values[swfUser])}
	partial := values[swfStatus] >= 2 && values[swfStatus] <= 4 // another record sums these up
	complete := job.submitted >= 0 && job.runTime >= 0 && processors > 0
	return job, complete && !partial, nil
}
