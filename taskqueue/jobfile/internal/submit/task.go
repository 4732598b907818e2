package submit

import (
	"cmp"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// reuse holds what the last task of a queue statement can share with the next.
type reuse struct {
	envText string
	env     map[string]string
	places  *source.Places
	inputs  int
}

// builder makes one task.
type builder struct {
	*parser
	fold.Task
	folder  string   // initialdir
	origins []string // the command behind each input
}

func (p *parser) task(process, step string, it item) fold.Task {
	cluster := strconv.Itoa(p.Totals.Clusters)
	index := strconv.Itoa(it.index)
	if p.live == nil {
		p.live = map[string]string{}
	}
	for name, value := range map[string]string{
		"process": process, "procid": process, "cluster": cluster, "clusterid": cluster, "jobid": cluster + "." + process,
		"step": step, "itemindex": index, "row": index,
	} {
		// A file may well use a word such as step for a macro of its own.
		if p.macros[name] == nil || name == "process" || name == "cluster" {
			p.live[name] = value
		}
	}
	b := builder{parser: p}
	for i, name := range p.itemNames {
		value := ""
		if i < len(it.values) {
			value = it.values[i]
		}
		p.live[canonical(name)] = value
		b.Vars = append(b.Vars, fold.Var{Name: name, Value: value})
	}
	b.Vars = append(b.Vars, fold.Var{Name: "Process", Value: process})
	b.build()
	return b.Task
}

func (b *builder) build() {
	b.folder = source.Join(b.parser.Dir, b.name("initialdir"))
	b.resources()
	b.needs = b.Needs
	b.Env = b.environment()
	b.policy()
	universe := b.universe()
	shared := universe == "local"
	switch mode := strings.ToUpper(b.name("should_transfer_files")); mode {
	case "NO", "FALSE":
		shared = true
	case "", "YES", "IF_NEEDED", "TRUE", "ALWAYS": // files are transferred, as by default
	default:
		b.fail(b.at("should_transfer_files"), "should_transfer_files takes YES, NO or IF_NEEDED, not %.40q", mode)
	}
	b.checkpoints()
	b.command(universe, shared)
	b.streams(shared)
	if shared {
		b.Step.Dir = b.session.Local(b.folder)
		b.Outputs = []api.Output{graph.NoOutputs}
	} else {
		b.transferInputs()
		b.transferOutputs()
	}
	if b.flag("noop_job", false) {
		b.Step = api.Step{Args: []string{"true"}, Outputs: []api.Output{graph.NoOutputs}}
		b.origins = nil
	}
	b.Places = b.places()
}

// checkpoints maps both of HTCondor's ways to save a sandbox: on an exit code, and on eviction.
func (b *builder) checkpoints() {
	b.Adapt.CheckpointExit = b.integer("checkpoint_exit_code")
	files := b.fileList("transfer_checkpoint_files")
	if strings.ToUpper(b.name("when_to_transfer_output")) != "ON_EXIT_OR_EVICT" && b.Adapt.CheckpointExit == 0 {
		return
	}
	if len(files) == 0 {
		files = b.fileList("transfer_output_files")
	}
	for _, name := range files {
		b.Adapt.Checkpoint = append(b.Adapt.Checkpoint, path.Clean(name))
	}
	if len(files) == 0 {
		b.Adapt.Checkpoint = []string{"*"}
	}
}

func (b *builder) universe() string {
	at := b.at("universe")
	universe := strings.ToLower(b.name("universe"))
	switch universe {
	case "", "vanilla", "container", "docker", "java": // these run as they are
	case "standard":
		b.session.Warnf(at, "universe = standard is run as vanilla, without checkpoints or remote system calls")
	case "local", "scheduler":
		b.session.Warnf(at, "universe = %s runs on a pilot, not on the submitting machine", universe)
		b.result.Local = true
		return "local"
	case "parallel", "mpi":
		b.fail(at, "universe = %s is not supported, as a task starts on one node only: write universe = vanilla and request_cpus, or a job file with nodes", universe)
	default:
		b.fail(at, "universe = %.40s is not supported: write universe = vanilla, and let pilots reach the site", universe)
	}
	return universe
}

func (b *builder) command(universe string, shared bool) {
	if script, _ := b.value("shell"); script != "" {
		b.Args = []string{"/bin/sh", "-c", script}
		return
	}
	program := b.name("executable")
	if program == "" {
		b.fail(b.at("executable"), "the job has no executable: write executable = PROGRAM, also if it runs in a container")
	}
	program = b.locateProgram(program, shared)
	b.Args = []string{program}
	if universe == "java" {
		classPath := []string{"."}
		for _, jar := range append(b.fileList("jar_files"), program) {
			if strings.HasSuffix(jar, ".jar") {
				classPath = append(classPath, path.Base(jar))
			}
		}
		b.Args = slices.Concat([]string{"java"}, b.arguments("java_vm_args"), []string{"-classpath", strings.Join(classPath, ":")})
	}
	b.Args = append(b.Args, b.arguments("arguments")...)
}

// locateProgram returns the name by which a task starts its executable, and adds that to the inputs if it is to be sent.
func (b *builder) locateProgram(program string, shared bool) string {
	local := source.Join(b.parser.Dir, program)
	onPath := !strings.Contains(program, "/") && !b.exists(local)
	inImage := b.Container != "" && (path.IsAbs(program) || onPath)
	sent := b.flag("transfer_executable", !fold.OnEveryNode(program) && !inImage)
	if graph.IsURL(program) {
		b.fail(b.at("executable"), "executable cannot be a URL: list it in transfer_input_files and start it from a script")
		return program
	}
	if sent && shared {
		return b.session.Local(local)
	}
	if sent {
		b.addInput("executable", local, path.Base(local))
		return "./" + path.Base(local)
	}
	if b.Container != "" || path.IsAbs(program) {
		return program
	}
	isProgram := func(name string) bool { return path.Base(name) == path.Clean(program) }
	if !shared && slices.ContainsFunc(b.fileList("transfer_input_files"), isProgram) {
		return "./" + path.Clean(program)
	}
	if onPath {
		return program
	}
	return b.session.Local(local)
}

func (b *builder) addInput(command, local, as string) {
	if graph.IsGlob(local) && !graph.IsURL(local) {
		as = path.Dir(as) // a glob's matches go into a folder
	}
	if !slices.ContainsFunc(b.Inputs[:min(len(b.Inputs), 2)], func(in api.Input) bool { return in.From == local && in.As == as }) {
		b.Inputs = append(b.Inputs, api.Input{From: local, As: as})
		b.origins = append(b.origins, command)
	}
}

func (b *builder) streams(shared bool) {
	if name := b.name("input"); name != "" && name != "/dev/null" {
		if local := source.Join(b.folder, name); shared || !b.flag("transfer_input", true) {
			b.Stdin = b.session.Local(local)
		} else {
			b.Stdin = path.Base(local)
			b.addInput("input", local, b.Stdin)
		}
	}
	for command, stream := range map[string]*string{"output": &b.Stdout, "error": &b.Stderr} {
		if name := b.name(command); name != "" && !strings.HasPrefix(name, "/dev/") && b.flag("transfer_"+command, true) {
			*stream = source.Join(b.folder, name)
		}
	}
}

func (b *builder) transferInputs() {
	keepPaths := b.flag("preserve_relative_paths", false)
	for _, command := range []string{"transfer_input_files", "public_input_files", "jar_files"} {
		for _, name := range b.fileList(command) {
			as := path.Base(name)
			switch clean := path.Clean(name); {
			case graph.IsURL(name):
				b.addURL(command, name)
				continue
			case keepPaths && !path.IsAbs(name) && !strings.HasPrefix(clean, ".."):
				as = clean
			case strings.HasSuffix(name, "/") || as == "..":
				as = "."
			}
			b.addInput(command, source.Join(b.folder, name), as)
		}
	}
}

func (b *builder) addURL(command, url string) {
	scheme, rest, _ := strings.Cut(url, "://")
	switch scheme {
	case "file":
		b.addInput(command, source.Join("/", rest), path.Base(rest))
	case "osdf", "stash", "pelican", "gdrive", "box", "onedrive":
		b.fail(b.at(command), "%s: pilots cannot fetch %s:// URLs: give an https:// URL or a local file", command, scheme)
	default:
		b.addInput(command, url, "")
	}
}

func (b *builder) transferOutputs() {
	folder := source.Join(b.folder, b.name("output_directory"))
	keepPaths := b.flag("preserve_relative_paths", false)
	remaps := b.remaps()
	if text, _ := b.value("transfer_output_files"); text == "" {
		b.Collect = folder
		for _, r := range remaps {
			b.Outputs = append(b.Outputs, api.Output{Name: r.name, As: source.Join(folder, r.to), Optional: true})
		}
		return
	}
	targets := map[string]string{}
	for _, r := range remaps {
		targets[r.name] = r.to
	}
	for _, name := range b.fileList("transfer_output_files") {
		out := api.Output{Name: path.Clean(name), As: path.Base(name)}
		if keepPaths {
			out.As = out.Name
		}
		switch to := cmp.Or(targets[out.Name], targets[out.As]); {
		case to != "":
			out.As = to
		case out.Name == "." || strings.HasSuffix(name, "/") && !keepPaths:
			out.Name = path.Join(out.Name, "*")
			out.As = "."
		case graph.IsGlob(out.Name):
			out.As = path.Dir(out.As)
		}
		// Listing the file of output or error is a common slip, and the stream is what is meant.
		out.As = source.Join(folder, out.As)
		if out.As != b.Stdout && out.As != b.Stderr {
			b.Outputs = append(b.Outputs, out)
		}
	}
	if b.Outputs == nil {
		b.Outputs = []api.Output{graph.NoOutputs}
	}
}

// keys gives the command behind each key of a gaggle job file, for its errors.
var keys = map[string]string{
	"run": "executable", "inputs": "transfer_input_files", "outputs": "transfer_output_files", "env": "environment",
	"stdin": "input", "stdout": "output", "stderr": "error", "collect": "initialdir", "dir": "initialdir",
	"cpus": "request_cpus", "memory": "request_memory", "disk": "request_disk", "gpus": "request_gpus",
	"requirements": "requirements", "rank": "rank", "priority": "priority", "retries": "max_retries",
	"max_running": "max_materialize", "not_before": "deferral_time", "require_gpus": "require_gpus", "uses": "concurrency_limits",
}

func (b *builder) places() *source.Places {
	if b.last.places != nil && b.last.inputs == len(b.origins) {
		return b.last.places
	}
	places := &source.Places{Start: b.result.Queue}
	for key, command := range keys {
		if at := b.at(command); at != places.Start || key == "inputs" {
			places.Add(key, at)
		}
	}
	for _, command := range b.origins {
		places.Add("inputs", b.at(command))
	}
	b.last.places = places
	b.last.inputs = len(b.origins)
	return places
}
