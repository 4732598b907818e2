package diagnose

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAHintNamesOnlyWhatTheSubmitterHas(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	for name, content := range map[string]string{
		"bin/solve": "", "lib/libsolve.so.1": "", "helper.py": "", "data/my table.csv": "", "in.txt": "", "home/.config/tool": "", "cat": "",
		"bin/python3": "#!/bin/sh\n[ $3 = numpy ]",
	} {
		if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(name, []byte(content), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	t.Setenv("PATH", dir+"/bin")
	t.Setenv("HOME", dir+"/home")
	t.Setenv("LD_LIBRARY_PATH", dir+"/lib")
	t.Setenv("BASH_FUNC_module%%", "() { :; }")
	for said, want := range map[string]string{
		`the program "solve" was not found in the sandbox or on the PATH /bin`:                                     "bin/solve\" is on your PATH",
		"/bin/sh: 1: module: not found":                                                                            "function of your shell",
		"/usr/bin/env: 'solve': No such file or directory":                                                         "is on your PATH",
		"ModuleNotFoundError: No module named 'helper'":                                                            `"helper.py" exists here, but the task ran in a sandbox: send it with --input`,
		"ModuleNotFoundError: No module named 'numpy.fft'":                                                         `your python3 has the module "numpy"`,
		"solve: error while loading shared libraries: libsolve.so.1: cannot open shared object file: No such file": "LD_LIBRARY_PATH",
		"FileNotFoundError: [Errno 2] No such file or directory: 'data/my table.csv'":                              `"data/my table.csv" exists`,
		"python3: can't open file '/tmp/sandboxes-1a-2/3/work/helper.py': [Errno 2]":                               `"helper.py" exists`,
		"cat: in.txt: No such file or directory\nmore":                                                             `"in.txt" exists`,
		"cat: /tmp/sandboxes-1a-2/3/home/.config/tool: No such file or directory":                                  "in your home folder",
		"cat: absent.txt: No such file or directory":                                                               "",
		"bash: line 1: absent: command not found":                                                                  "",
		"ModuleNotFoundError: No module named 'absent'":                                                            "",
		"in.txt has a bad row": "",
	} {
		got := SandboxHint(t.Context(), api.StepStatus{}, "exited with code 1", said)
		if !strings.Contains(got, want) || strings.Contains(got, "--here") != (want != "") {
			t.Errorf("%s\n got %q\nwant %q", said, got, want)
		}
		if got := SandboxHint(t.Context(), api.StepStatus{Here: true}, said, said); got != "" {
			t.Errorf("a step with here got the hint %q", got)
		}
	}
}
