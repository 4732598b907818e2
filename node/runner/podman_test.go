package runner

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
)

// registry serves the image "test", whose USER is not root, as the OCI distribution specification says under "Pull".
type registry struct {
	layer []byte
	// outages is how many more requests for the manifest it fails, and pulls how many it has answered.
	outages, pulls atomic.Int32
}

func (g *registry) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	digest := func(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }
	describe := func(kind string, data []byte) string {
		return fmt.Sprintf(`{"mediaType":"application/vnd.oci.image.%s","digest":%q,"size":%d}`, kind, digest(data), len(data))
	}
	config := fmt.Appendf(nil, `{"architecture":%q,"os":"linux","config":{"User":"1234"},"rootfs":{"type":"layers","diff_ids":[%q]}}`, runtime.GOARCH, digest(g.layer))
	switch request.URL.Path {
	case "/v2/":
	case "/v2/test/manifests/latest":
		if g.outages.Add(-1) >= 0 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		g.pulls.Add(1)
		w.Header().Set("Content-Type", "application/vnd.oci.image.manifest.v1+json")
		fmt.Fprintf(w, `{"schemaVersion":2,"config":%s,"layers":[%s]}`, describe("config.v1+json", config), describe("layer.v1.tar", g.layer))
	case "/v2/test/blobs/" + digest(config):
		_, _ = w.Write(config)
	case "/v2/test/blobs/" + digest(g.layer):
		_, _ = w.Write(g.layer)
	default:
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusNotFound)
		fmt.Fprint(w, `{"errors":[{"code":"MANIFEST_UNKNOWN","message":"manifest unknown"}]}`)
	}
}

// setUpPodman gives Podman empty folders and only cgroups of version 2, without which crun
// refuses to run. It returns an unpacked image, and a registry that has it, with its address.
func setUpPodman(t *testing.T) (folder string, g *registry, address string) {
	check(t, syscall.Mount("none", "/sys/fs/cgroup", "cgroup2", 0, ""))
	for _, dir := range []string{"/run", "/var/lib", "/dev/shm"} {
		check(t, syscall.Mount("none", dir, "tmpfs", 0, ""))
	}
	check(t, os.Mkdir("/run/image", 0o755))
	build := exec.Command("sh", "-ec", `ip link set lo up; mkdir bin; cp "$(command -v busybox)" bin/
		for p in sh cat sleep setsid; do ln -s busybox bin/$p; done; touch in-image; tar c .`)
	build.Dir = "/run/image"
	layer, err := build.Output()
	check(t, err)
	g = &registry{layer: layer}
	server := httptest.NewServer(g)
	t.Cleanup(server.Close)
	address = server.Listener.Addr().String()
	for variable, text := range map[string]string{
		"CONTAINERS_STORAGE_CONF": "[storage]\ndriver='vfs'\ngraphroot='/run/g'\nrunroot='/run/r'\n",
		// As root, Podman by default asks for higher limits than a test machine may have.
		"CONTAINERS_CONF":            "[containers]\ndefault_ulimits=['nofile=1024:1024','nproc=1024:1024']\n[engine]\nruntime='crun'\n",
		"CONTAINERS_REGISTRIES_CONF": "[[registry]]\nlocation='" + address + "'\ninsecure=true\n",
	} {
		check(t, os.WriteFile("/run/"+variable, []byte(text), 0o600))
		t.Setenv(variable, "/run/"+variable)
	}
	t.Setenv("HOME", "/run")
	return build.Dir, g, address
}

// withEnvironment lists the node's processes whose environment has an entry.
func withEnvironment(entry string) (pids string) {
	all, _ := os.ReadDir("/proc")
	for _, process := range all {
		if environment, _ := os.ReadFile(path.Join("/proc", process.Name(), "environ")); strings.Contains(string(environment), entry+"\x00") {
			pids += process.Name() + " "
		}
	}
	return pids
}

func TestRealPodman(t *testing.T) {
	for _, program := range []string{"podman", "crun", "busybox", "ip"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip("needs podman, crun, ip, and a static busybox to make an image from")
		}
	}
	namespaces := &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWNET}
	if !inChild(t, namespaces, runtimesVariable+"=podman", "PYTHONPATH=leak", "XDG_RUNTIME_DIR=/run/user/absent") {
		return
	}
	folder, registry, address := setUpPodman(t)
	name := address + "/test"
	r := newRunner(t, Options{})
	if len(r.Containers()) == 0 {
		t.Fatal(r.ContainerProblems())
	}

	registry.outages.Store(1)
	var all sync.WaitGroup
	for _, image := range []string{name, name, folder} {
		s := newSandbox(t, r)
		place(t, s, "input", "in", 0o644)
		spec := contained(image, `cat /in-image - > out && : > $HOME/x && : > $TMPDIR/x && echo "$KEY|$GAGGLE_CPUS|$PYTHONPATH"`)
		spec.Task.Stdin, spec.Task.Collect, spec.Task.Env = "input", ".", []string{"KEY=a\n$b"}
		all.Go(func() {
			result := s.Run(t.Context(), spec)
			if result.Fault != NoFault || string(result.Stdout) != "a\n$b|1|\n" || outputs(t, s, spec.Task)["out"] != "in" || entries(s.folder.tmp.path) != 1 {
				t.Errorf("%s printed %q: %s\n%s", image, result.Stdout, result.Reason, result.Stderr)
			}
		})
	}
	all.Wait()
	if pulls := registry.pulls.Load(); pulls != 1 {
		t.Errorf("the image was fetched %d times", pulls)
	}
	for image, reason := range map[string]string{address + "/misspelt": "manifest unknown", "localhost/absent": "not in this node's store", "Bad Name": "check its name"} {
		expect(t, newSandbox(t, r).Run(t.Context(), contained(image, "true")), TaskFault, reason)
	}

	ctx, cancel := context.WithCancel(t.Context())
	s := newSandbox(t, r)
	_, results := begin(ctx, t, s, contained(name, "trap '' TERM; export MINE=$GAGGLE_CONTROL; setsid sleep 300 & sleep 300 & echo ready; wait"))
	var pids string
	eventually(t, "both run", func() bool { pids = withEnvironment("MINE=" + s.ControlFile()); return living(pids) == 2 })
	own, _ := os.ReadFile("/proc/self/cgroup")
	if its, _ := os.ReadFile("/proc/" + strings.Fields(pids)[0] + "/cgroup"); string(its) != string(own) {
		t.Errorf("the container has left the pilot's cgroups for\n%s", its)
	}
	cancel()
	expect(t, <-results, Cancelled, "")
	left, err := exec.Command("podman", "ps", "--all", "--quiet").Output()
	if living(pids) != 0 || len(left) > 0 || err != nil {
		t.Errorf("%d processes live; containers left: %q, %v", living(pids), left, err)
	}

	// Without the program for --init, tasks run all the same.
	check(t, os.WriteFile("/run/CONTAINERS_CONF", []byte("[containers]\ninit_path='/absent'\ndefault_ulimits=['nofile=1024:1024','nproc=1024:1024']\n"), 0o600))
	succeed(t, sandbox(t), contained(name, "true"))
}
