package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// goTest returns what `go test -json` prints for a package whose only test has this body.
func goTest(t *testing.T, body string) []byte {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{
		"go.mod":       "module tiny\n",
		"tiny_test.go": "package tiny\nimport (\"os\"; \"testing\")\nvar _ = os.Exit\nfunc TestTiny(t *testing.T) {\n" + body + "\n}\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cmd := exec.Command("go", "test", "-json", "-vet=off", ".")
	cmd.Dir = dir
	events, err := cmd.Output()
	if len(events) == 0 {
		t.Fatalf("go test printed nothing: %v", err)
	}
	return events
}

func TestOnlyExpectedSkipsPass(t *testing.T) {
	for _, c := range []struct {
		name, body string
		passes     bool
		prints     []string
	}{
		{"long", `t.Log("earlier"); t.Skip("set GAGGLE_LONG=1 to run it")`, true, []string{"ok  \ttiny", "skipped\ttiny\tTestTiny: set GAGGLE_LONG=1 to run it\n"}},
		{"planted", `t.Log("set GAGGLE_LONG=1"); t.Run("sub", func(t *testing.T) { t.Skip("no nginx") })`, false, []string{"ok  \ttiny", "UNEXPECTED SKIP\ttiny\tTestTiny/sub: no nginx\n"}},
		{"no reason", `t.SkipNow()`, false, []string{"UNEXPECTED SKIP\ttiny\tTestTiny"}},
		{"failure", `t.Error("wrong sum")`, false, []string{"wrong sum", "--- FAIL: TestTiny", "FAIL\ttiny"}},
		{"crash", `println("last words"); os.Exit(3)`, false, []string{"last words", "FAIL\ttiny"}},
		{"build error", `missing()`, false, []string{"undefined: missing", "[build failed]"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			var out strings.Builder
			err := check(bytes.NewReader(goTest(t, c.body)), &out, setting{root: true})
			if (err == nil) != c.passes {
				t.Errorf("the verdict is %v after\n%s", err, &out)
			}
			for _, want := range c.prints {
				if !strings.Contains(out.String(), want) {
					t.Errorf("%q is not in\n%s", want, &out)
				}
			}
		})
	}
}

func TestASkipIsUnexpectedWhereItsTestCouldRun(t *testing.T) {
	for reason, couldRun := range map[string]setting{
		"set GAGGLE_LONG=1 to run it":                       {long: true},
		"network namespaces, nftables and mounts need root": {root: true},
		"set GAGGLE_CLASSAD_SUITE to the path":              {classAdSuite: true},
	} {
		if couldRun.expects(reason) {
			t.Errorf("%+v expects %q", couldRun, reason)
		}
		if !(setting{}).expects(reason) {
			t.Errorf("%q is never expected", reason)
		}
	}
}

func TestARunOfNoPackageFails(t *testing.T) {
	if check(strings.NewReader(""), new(strings.Builder), setting{}) == nil {
		t.Error("it passed")
	}
}
