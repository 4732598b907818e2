package personal

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/factory"
)

const localBackend = "local"

// Backends are those that `gaggle up` takes by name.
var Backends = []string{"slurm", "pbs", "sge", "lsf", "condor", localBackend}

// Settings are what `gaggle up` is asked for. A zero field was not given.
type Settings struct {
	Backend     string        `json:"backend,omitempty"`
	Cpus        int           `json:"cpus,omitempty"`
	MemoryBytes int64         `json:"memory_bytes,omitempty"`
	GPUs        int           `json:"gpus,omitempty"`
	Nodes       int           `json:"nodes,omitempty"`
	Walltime    time.Duration `json:"walltime,omitempty"`
	MaxPilots   int           `json:"max_pilots,omitempty"`
	Args        []string      `json:"args,omitempty"`
	// FactoryFile stands in place of all the above.
	FactoryFile string `json:"factory_file,omitempty"`
	Port        int    `json:"port,omitempty"`

	// Factory is the text of the factory file that the fields above come to.
	Factory string `json:"factory"`
	// Networked says that pilots may run on other machines.
	Networked bool `json:"networked"`
}

func (s Settings) equal(other Settings) bool { return reflect.DeepEqual(s, other) }

func (s Settings) shapesPilots() bool {
	return !Settings{}.equal(Settings{Cpus: s.Cpus, MemoryBytes: s.MemoryBytes, GPUs: s.GPUs, Nodes: s.Nodes, Walltime: s.Walltime, MaxPilots: s.MaxPilots, Args: s.Args})
}

// over returns the settings that result when s is asked of a pool that has saved ones.
// A back end or a factory file starts afresh. Otherwise s changes only what it gives.
func (s Settings) over(saved Settings) (Settings, error) {
	if len(s.Args) == 0 {
		s.Args = nil
	}
	s.Port = cmp.Or(s.Port, saved.Port)
	if s.FactoryFile != "" && (s.Backend != "" || s.shapesPilots()) {
		return s, errors.New("--factory takes the back end and all about the pilots from its file: give them there")
	}
	if s.Backend != "" || s.FactoryFile != "" {
		return s, checkBackend(s.Backend)
	}
	if saved.FactoryFile != "" && s.shapesPilots() {
		return s, fmt.Errorf("the pool's settings come from %s: change that file and give it to --factory again, or name a back end", saved.FactoryFile)
	}
	saved.Port = s.Port
	saved.Cpus = cmp.Or(s.Cpus, saved.Cpus)
	saved.MemoryBytes = cmp.Or(s.MemoryBytes, saved.MemoryBytes)
	saved.GPUs = cmp.Or(s.GPUs, saved.GPUs)
	saved.Nodes = cmp.Or(s.Nodes, saved.Nodes)
	saved.Walltime = cmp.Or(s.Walltime, saved.Walltime)
	saved.MaxPilots = cmp.Or(s.MaxPilots, saved.MaxPilots)
	if s.Args != nil {
		saved.Args = s.Args
	}
	return saved, nil
}

func checkBackend(name string) error {
	if name == "" || slices.Contains(Backends, name) {
		return nil
	}
	if near := spelling.Suggest(name, Backends); near != "" {
		return fmt.Errorf("%.40q is no back end: did you mean %s?", name, near)
	}
	return fmt.Errorf("%.40q is no back end: choose from %s, or give a factory file to --factory", name, strings.Join(Backends, ", "))
}

// render fills in Factory and Networked. It reads a factory file only if that was just named.
func (s *Settings) render() (err error) {
	if s.FactoryFile == "" {
		s.Networked = s.Backend != localBackend
		s.Factory, err = s.siteText()
		return err
	}
	if s.Factory != "" {
		return nil
	}
	places, err := factory.Places(s.FactoryFile)
	if err != nil {
		return err
	}
	s.Networked = slices.ContainsFunc(places, func(place factory.Place) bool { return place.Backend != localBackend })
	text, err := os.ReadFile(s.FactoryFile)
	if err != nil {
		return err
	}
	s.Factory = string(text)
	s.FactoryFile, err = filepath.Abs(s.FactoryFile)
	return err
}

// siteText returns a factory file with one site, which is named after its back end.
func (s Settings) siteText() (string, error) {
	if s.Backend == localBackend && len(s.Args) > 0 {
		return "", errors.New("the arguments after -- are for a batch system, and the back end local has none: name one, as in `gaggle up slurm`")
	}
	if s.Nodes > 1 && (s.Backend == localBackend || s.Backend == "condor") {
		return "", fmt.Errorf("the back end %s has no batch jobs of several nodes: leave out --nodes", s.Backend)
	}
	type pilot struct {
		Cpus     int    `json:"cpus,omitempty"`
		Memory   string `json:"memory,omitempty"`
		GPUs     int    `json:"gpus,omitempty"`
		Nodes    int    `json:"nodes,omitempty"`
		Walltime string `json:"walltime,omitempty"`
	}
	type site struct {
		Name      string   `json:"name"`
		Backend   string   `json:"backend"`
		MaxPilots int      `json:"max_pilots,omitempty"`
		Pilot     pilot    `json:"pilot,omitzero"`
		Args      []string `json:"args,omitempty"`
	}
	only := site{Name: s.Backend, Backend: s.Backend, MaxPilots: s.MaxPilots, Pilot: pilot{Cpus: s.Cpus, GPUs: s.GPUs, Nodes: s.Nodes}, Args: s.Args}
	if s.MemoryBytes > 0 {
		only.Pilot.Memory = units.FormatSize(s.MemoryBytes)
	}
	if s.Walltime > 0 {
		only.Pilot.Walltime = units.FormatDuration(s.Walltime)
	}
	text, err := json.MarshalIndent(map[string][]site{"sites": {only}}, "", "  ")
	return string(text) + "\n", err
}

// String spells the settings as the arguments of `gaggle up`.
func (s Settings) String() string {
	words := []string{s.Backend}
	if s.FactoryFile != "" {
		words = []string{"--factory", s.FactoryFile}
	}
	add := func(given bool, more ...string) {
		if given {
			words = append(words, more...)
		}
	}
	add(s.Cpus > 0, "--cpus", strconv.Itoa(s.Cpus))
	add(s.MemoryBytes > 0, "--memory", units.FormatSize(s.MemoryBytes))
	add(s.GPUs > 0, "--gpus", strconv.Itoa(s.GPUs))
	add(s.Nodes > 0, "--nodes", strconv.Itoa(s.Nodes))
	add(s.Walltime > 0, "--walltime", units.FormatDuration(s.Walltime))
	add(s.MaxPilots > 0, "--max-pilots", strconv.Itoa(s.MaxPilots))
	add(s.Port > 0, "--port", strconv.Itoa(s.Port))
	add(len(s.Args) > 0, append([]string{"--"}, s.Args...)...)
	for i, word := range words {
		words[i] = shellWord(word)
	}
	return strings.Join(words, " ")
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:,+@%=-]+$`)

func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
