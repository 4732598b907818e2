package runner

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// echoRuntime prints how it was called.
const echoRuntime = `case "$*" in "exec --help") echo --no-eval; exit;; pull*.sif*) echo "$3" > "$2";; esac; echo "$0 $*"; /usr/bin/env`

// apptainerStandIn runs its command on the node. It follows these places in the source of Apptainer and of Singularity 3.8:
//   - internal/pkg/util/env/create.go: --cleanenv lets proxies (alwaysPassKeys) and prefixed variables through.
//   - injectEnvHandler in internal/pkg/runtime/engine/singularity/process_linux.go: without --no-eval a shell reads each value in double quotes.
//   - cmd/internal/cli/pull.go: pull takes a file and a URI, refuses a file that exists, and ends with FATAL and 255.
//
// Files beside it set its behaviour, and the file pulls lists what it was asked to fetch.
const apptainerStandIn = `#!/bin/bash
PATH=/usr/bin:/bin here=${0%/*}
fatal() { echo "FATAL:   $*" >&2; exit 255; }
if [ "$1" = pull ]; then
	echo "$3 $HTTPS_PROXY" >> $here/pulls
	while [ -e $here/slow ]; do sleep 0.02; done
	[ ! -e "$2" ] || fatal "Image file already exists"
	[ ! -e $here/refusal ] || fatal "While making image from oci registry: $(cat $here/refusal)"
	exec touch "$2"
fi
shift
while [[ $1 = --* ]]; do
	case $1 in
	--help) [ -e $here/old ] || echo "      --no-eval   do not shell evaluate env vars or OCI container CMD/ENTRYPOINT/ARGS"; exit ;;
	--no-eval) [ ! -e $here/old ] || { echo "Error for command \"exec\": unknown flag: --no-eval" >&2; exit 1; }; literal=1 ;;
	--home|--bind|--pwd) shift ;;
	esac
	shift
done
[ ! -e $here/broken ] || { echo "ERROR  : Failed to create user namespace: user namespace disabled" >&2; exit 1; }
[ -f "$1" ] || fatal "stat /bin/sh: no such file or directory"
shift
inside=(PATH=$PATH ${HTTPS_PROXY:+HTTPS_PROXY=$HTTPS_PROXY})
for name in ${!APPTAINERENV_*}; do
	value=${!name}
	[ "$literal" ] || eval "value=\"${value//\"/\\\"}\""
	inside+=("${name#*_}=$value")
done
exec env -i "${inside[@]}" "$@"
`

// install makes programs in a new folder, which becomes the PATH.
func install(t *testing.T, programs map[string]string) string {
	bin := t.TempDir()
	for name, text := range programs {
		check(t, os.WriteFile(bin+"/"+name, []byte(text), 0o755))
	}
	t.Setenv("PATH", bin)
	t.Setenv(runtimesVariable, "")
	usual := trialsFolder
	trialsFolder = bin + "/trials"
	t.Cleanup(func() { trialsFolder = usual })
	return bin
}

func contained(image, script string) Spec {
	spec := shell(script)
	spec.Task.Container = image
	return spec
}

// Stand-ins that print how they were called show which runtime gets which image.
func TestContainerCommands(t *testing.T) {
	for _, c := range []struct {
		installed, image string
		want             []string
		fault            Fault
	}{
		{installed: "apptainer podman", image: "image.sif", want: []string{"apptainer exec --cleanenv --no-eval", "/work/image.sif cmd arg\n", "APPTAINERENV_KEY=a,b\n"}},
		{installed: "apptainer podman", image: "docker://r/i", want: []string{"apptainer exec", ".sif cmd"}},
		{installed: "apptainer podman", image: "r/i:1", want: []string{"podman run", " --env=KEY ", " r/i:1 cmd arg\n", "\nKEY=a,b\n"}},
		{installed: "singularity", image: "r/i", want: []string{".sif cmd", "SINGULARITYENV_KEY=a,b\n"}},
		{installed: "podman", image: "docker://r/i", want: []string{"podman run", " r/i cmd"}},
		{installed: "podman", image: "image.sif", want: []string{"needs Apptainer"}, fault: NodeFault},
		{installed: "", image: "r/i", want: []string{"neither Apptainer nor Podman"}, fault: NodeFault},
		{installed: "apptainer", image: "absent.sif", want: []string{"was not found"}, fault: TaskFault},
		{installed: "podman", image: "--privileged", want: []string{"not the name"}, fault: TaskFault},
	} {
		programs := map[string]string{}
		for name := range strings.FieldsSeq(c.installed) {
			programs[name] = "#!/bin/sh\n" + echoRuntime
		}
		install(t, programs)
		for _, name := range []string{"GAGGLE_TOKEN_FILE", "https_proxy", "XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS"} {
			t.Setenv(name, "/leak")
		}
		s := sandbox(t)
		if got := s.runner.Containers(); len(got) != len(strings.Fields(c.installed)) {
			t.Errorf("found %q among %q", got, c.installed)
		}
		place(t, s, "image.sif", "", 0o644)
		result := s.Run(t.Context(), Spec{Task: api.Task{Argv: []string{"cmd", "arg"}, Env: []string{"KEY=a,b"}, Container: c.image}})
		got := result.Reason + string(result.Stdout)
		for _, want := range c.want {
			if result.Fault != c.fault || !strings.Contains(got, want) || strings.Contains(got, "leak") {
				t.Errorf("%s with %q: fault %d, want %q in\n%s", c.image, c.installed, result.Fault, want, got)
			}
		}
	}
}

func TestARuntimeThatDoesNotStartIsPassedOver(t *testing.T) {
	const brokenPodman = "#!/bin/sh\n[ $1 = info ] && echo crun && exit; echo 'Error: OCI runtime error' >&2; exit 126"
	for _, c := range []struct {
		programs       map[string]string
		setting        string
		want, problems string
	}{
		{map[string]string{"podman": brokenPodman, "apptainer": apptainerStandIn}, "", "[apptainer]", "podman does not work on this node: exit status 126: Error: OCI"},
		{map[string]string{"apptainer": apptainerStandIn, "broken": ""}, "", "[]", "user namespace disabled"},
		{map[string]string{"apptainer": "#!/absent", "singularity": apptainerStandIn}, "", "[apptainer]", "apptainer does not work"},
		{map[string]string{"apptainer": apptainerStandIn}, "none", "[]", "[]"},
		{map[string]string{"apptainer": apptainerStandIn}, "docker, apptainer", "[apptainer]", `GAGGLE_CONTAINERS holds "docker"`},
	} {
		install(t, c.programs)
		t.Setenv(runtimesVariable, c.setting)
		r := newRunner(t, Options{})
		if got, problems := fmt.Sprint(r.Containers()), fmt.Sprint(r.ContainerProblems()); got != c.want || !strings.Contains(problems, c.problems) {
			t.Errorf("got %s and %s, want %s and %s", got, problems, c.want, c.problems)
		}
		if c.want != "[]" {
			succeed(t, newSandbox(t, r), contained("r/i", "true"))
		}
	}
}

func TestOldAndNewApptainerPassValuesUnchangedAndNoProxy(t *testing.T) {
	const value = "it's \"$HOME\" `echo x` \\ $(echo y)\n."
	t.Setenv("HTTPS_PROXY", "http://ada:secret@proxy.invalid")
	for _, age := range []string{"old", "new"} {
		bin := install(t, map[string]string{"apptainer": apptainerStandIn, age: ""})
		spec := contained("r/i", `printf %s "$KEY|$GAGGLE_CPUS|$HTTPS_PROXY"`)
		spec.Task.Env = []string{"KEY=" + value}
		if got := succeed(t, sandbox(t), spec); got != value+"|1|" {
			t.Errorf("%s: the task saw %q", age, got)
		}
		if pulls, _ := os.ReadFile(bin + "/pulls"); string(pulls) != "docker://r/i http://ada:secret@proxy.invalid\n" {
			t.Errorf("%s: the pulls were %q", age, pulls)
		}
	}
}

func TestAnImageIsFetchedOnceOutsideTheTasksLimits(t *testing.T) {
	bin := install(t, map[string]string{"apptainer": apptainerStandIn, "slow": ""})
	pulls := func() int {
		list, _ := os.ReadFile(bin + "/pulls")
		return strings.Count(string(list), "\n")
	}
	r := newRunner(t, Options{})
	spec := contained("docker://r/i", "true")
	spec.Needs.Time = patience
	var waits, ends atomic.Int32
	spec.Waiting = func(wait Wait) {
		if wait == (Wait{}) {
			ends.Add(1)
		} else if strings.Contains(wait.Cause, `image "docker://r/i"`) && !wait.Blocked {
			waits.Add(1)
		}
	}

	// The task that began the fetch gives up, and the others still get the image.
	first := newSandbox(t, r)
	results := make(chan Result)
	go func() { results <- first.Run(t.Context(), spec) }()
	eventually(t, "the fetch has begun", func() bool { return pulls() == 1 })
	var others sync.WaitGroup
	var arrived time.Time
	started := make([]Result, 4)
	for i := range started {
		s := newSandbox(t, r)
		others.Go(func() { started[i] = s.Run(t.Context(), spec) })
	}
	check(t, first.Remove())
	expect(t, <-results, Cancelled, "")
	r.DropImages()
	arrived = time.Now()
	check(t, os.Remove(bin+"/slow"))
	others.Wait()
	if waits.Load() != 5 || ends.Load() != 5 {
		t.Errorf("of 5 tasks, %d said that they wait for the image, and %d that they no longer do", waits.Load(), ends.Load())
	}
	for _, result := range started {
		if result.Fault != NoFault || result.Started.Before(arrived) || pulls() != 1 {
			t.Errorf("after %d pulls a task began %v after its image came: %s", pulls(), result.Started.Sub(arrived), result.Reason)
		}
	}
	r.DropImages()
	succeed(t, newSandbox(t, r), spec)
	if pulls() != 2 {
		t.Errorf("%d pulls, want another after the image was dropped", pulls())
	}
}

func TestOnlyAWrongImageIsTheTasksFault(t *testing.T) {
	bin := install(t, map[string]string{"apptainer": apptainerStandIn})
	r := newRunner(t, Options{})
	run := func(ctx context.Context, image, refusal string, attempt int) Result {
		check(t, os.WriteFile(bin+"/refusal", []byte(refusal), 0o600))
		spec := contained(image, "true")
		spec.Attempt = attempt
		return newSandbox(t, r).Run(ctx, spec)
	}
	expect(t, run(t.Context(), "r/tag", "reading manifest 9 in r/tag: manifest unknown", 1), TaskFault, `image "r/tag"`)
	expect(t, run(t.Context(), "r/name", "errors:\ndenied: requested access to the resource is denied\nunauthorized: authentication required", 1), TaskFault, "check its name")

	const noHost = "dial tcp: lookup r.invalid: no such host"
	if result := run(t.Context(), "r.invalid/i", noHost, 1); !result.Postponed || !result.Elsewhere {
		t.Errorf("a node that cannot find the registry: %+v", result)
	}
	expect(t, run(t.Context(), "r.invalid/i", noHost, registryAttempts), TaskFault, "no such host")

	outage := answer{text: "received unexpected HTTP status: 503 Service Unavailable", err: os.ErrInvalid}
	if waiting, moved := judgeFetch(new(Spec), outage, false), judgeFetch(new(Spec), outage, true); waiting != nil || !moved.Postponed {
		t.Errorf("in an outage a task ends at once with %v, and later with %v", waiting, moved)
	}
}
