package environ

import (
	"slices"
	"strings"
	"testing"
)

func TestOnlyWhatHoldsOnAnotherNodeIsPortable(t *testing.T) {
	kept := []string{"A=two\nlines=x", "BASH_FUNC_module%%=() { :\n}", "EMPTY=", "HOME=/home/ada", "JOB_ID=mine", "PATH=/bin", "SLURM_CONF=/etc/s"}
	dropped := strings.Fields(`SSH_AUTH_SOCK=/s DISPLAY=:0 XDG_RUNTIME_DIR=/run PWD=/x SLURM_JOB_ID=7 PBS_JOBID=7 LSB_JOBID=7
		_CONDOR_SCRATCH_DIR=/s TMPDIR=/t CUDA_VISIBLE_DEVICES=0 GAGGLE_TOKEN_FILE=/t PATH=/second =x noValue`)
	if got := Decode(Encode(Portable(slices.Concat(kept, dropped)))); !slices.Equal(got, kept) {
		t.Errorf("got  %q\nwant %q", got, kept)
	}
	inGridEngine := []string{"SGE_O_WORKDIR=/w", "JOB_ID=7", "NSLOTS=4", "SGE_ROOT=/sge"}
	if got := Portable(inGridEngine); !slices.Equal(got, []string{"SGE_ROOT=/sge"}) {
		t.Errorf("inside a Grid Engine job, got %q", got)
	}
}
