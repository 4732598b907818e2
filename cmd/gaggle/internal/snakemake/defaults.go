package snakemake

import (
	"math"
	"os"
	"strings"
)

// defaultFormula is what Snakemake's cluster mode takes for the mem_mb and disk_mb
// of a rule that declares none (DefaultResources in its resources.py).
const defaultFormula = "max(2*input.size_mb, 1000)"

// declared returns mem_mb or disk_mb in bytes, or zero if Snakemake has made the number up.
// As a limit, such a guess would kill a rule that runs well without a cluster.
func (p *properties) declared(name string) int64 {
	if p.isGuess(name) {
		return 0
	}
	return p.amount(name, 1<<20)
}

func (p *properties) isGuess(name string) bool {
	// The script's command repeats the defaults that are in force.
	_, defaults, stated := strings.Cut(p.command, "--default-resources")
	if stated && !strings.Contains(defaults, name+"="+defaultFormula) {
		return false
	}
	// A group has the sums of its rules' numbers, and hides the inputs that those were made from.
	if p.Type == "group" {
		return p.amount("mem_mb", 1) == p.amount("disk_mb", 1)
	}
	var inputBytes int64
	for _, path := range p.Input {
		if info, err := os.Stat(path); err == nil {
			inputBytes += info.Size()
		}
	}
	guess := max(2*float64(inputBytes)/(1<<20), 1000)
	return math.Abs(float64(p.amount(name, 1))-guess) < 1
}
