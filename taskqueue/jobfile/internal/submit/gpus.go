package submit

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// requireGPUs joins require_gpus and its shorthands into one expression, as condor_submit does.
func (b *builder) requireGPUs() {
	var clauses []string
	first := ""
	add := func(command, format string, value any) {
		if first == "" {
			first = command
		}
		clauses = append(clauses, fmt.Sprintf(format, value))
	}
	if text, _ := b.request("require_gpus"); text != "" {
		add("require_gpus", "(%s)", strings.TrimSuffix(text, ";"))
	}
	if least := b.capability("gpus_minimum_capability"); least > 0 {
		add("gpus_minimum_capability", "Capability >= %v", least)
	}
	if most := b.capability("gpus_maximum_capability"); most > 0 {
		add("gpus_maximum_capability", "Capability <= %v", most)
	}
	if bytes := b.size("gpus_minimum_memory", 1<<20); bytes > 0 {
		add("gpus_minimum_memory", "GlobalMemoryMb >= %d", (bytes+1<<20-1)>>20)
	}
	for _, command := range []string{"gpus_minimum_runtime", "cuda_version"} {
		if version := b.cudaVersion(command); version > 0 {
			add(command, "MaxSupportedVersion >= %d", version)
		}
	}
	if b.Needs.GPUs > 0 {
		b.RequireGPUs = strings.Join(clauses, " && ")
	} else if first != "" && b.once(b.at(first), first) {
		b.session.Warnf(b.at(first), "%s is ignored, as the job asks for no GPU: add request_gpus = 1", first)
	}
}

func (b *builder) capability(command string) float64 {
	text, at := b.value(command)
	return b.number(command, text, at, 1000)
}

var cudaVersionPattern = regexp.MustCompile(`^(\d{1,6})(?:\.(\d{1,2}))?$`)

// cudaVersion reads a version such as 12.1 as CUDA numbers it, which is 12010. It takes that form too.
func (b *builder) cudaVersion(command string) int {
	text, at := b.value(command)
	if text == "" {
		return 0
	}
	match := cudaVersionPattern.FindStringSubmatch(unquote(text))
	if match == nil {
		b.fail(at, "%s: %.40q is not a version of CUDA: write it like 12.1", command, text)
		return 0
	}
	major, _ := strconv.Atoi(match[1])
	minor, _ := strconv.Atoi(match[2])
	if major >= 1000 {
		return major
	}
	return 1000*major + 10*minor
}
