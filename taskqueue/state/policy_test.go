package state

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// formatConstants are the numbers that are no policy. A snapshot's layout and the meaning
// of a stored job rest on some, and the others only name things.
var formatConstants = []string{
	"blockTasks", "pageFiles", "offsetBytes", "packedRecord", "maxFailureGroups",
	"maxWatchWork", "maxNameBytes", "maxAlternatives", "noGate", "cursorBits", "maxPriority", "forever",
}

// changeConstants returns a file's source with each numeric constant put through a format such as "(%s) * 2".
func changeConstants(t *testing.T, path, change string) (source string, changed []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	file, err := parser.ParseFile(token.NewFileSet(), path, text, 0)
	if err != nil {
		t.Fatal(err)
	}
	source = string(text)
	for _, declaration := range slices.Backward(file.Decls) {
		group, ok := declaration.(*ast.GenDecl)
		if !ok || group.Tok != token.CONST {
			continue
		}
		for _, spec := range slices.Backward(group.Specs) {
			constant := spec.(*ast.ValueSpec)
			if len(constant.Values) != 1 || slices.Contains(formatConstants, constant.Names[0].Name) {
				continue
			}
			from, to := constant.Values[0].Pos()-1, constant.Values[0].End()-1
			if value := source[from:to]; !strings.Contains(value, "iota") && !strings.Contains(value, `"`) {
				source = source[:from] + fmt.Sprintf(change, value) + source[to:]
				changed = append(changed, constant.Names[0].Name)
			}
		}
	}
	return source, changed
}

// replayWith builds and runs the replay test with the constants of some files changed.
func replayWith(t *testing.T, change string, paths []string) (changed []string, output []byte, err error) {
	t.Helper()
	dir := t.TempDir()
	replacements := map[string]string{}
	for i, path := range paths {
		source, names := changeConstants(t, path, change)
		changed = append(changed, names...)
		original, _ := filepath.Abs(path)
		replacements[original] = filepath.Join(dir, fmt.Sprint(i, ".go"))
		if err := os.WriteFile(replacements[original], []byte(source), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	overlay, _ := json.Marshal(map[string]any{"Replace": replacements})
	if err := os.WriteFile(filepath.Join(dir, "overlay.json"), overlay, 0o644); err != nil {
		t.Fatal(err)
	}
	output, err = exec.Command("go", "test", "-vet=off", "-overlay", filepath.Join(dir, "overlay.json"), "-run", "TestRecordedLogsReplay", ".").CombinedOutput()
	return changed, output, err
}

func TestNoPolicyConstantBearsOnAReplay(t *testing.T) {
	var policy []string
	for _, pattern := range []string{"*.go", "internal/*/*.go", "../internal/graph/*.go"} {
		paths, _ := filepath.Glob(pattern)
		policy = append(policy, slices.DeleteFunc(paths, func(path string) bool {
			return strings.HasSuffix(path, "_test.go") || strings.HasPrefix(path, "level1")
		})...)
	}
	for _, change := range []string{"(%s) / 2", "(%s) * 2"} {
		changed, output, err := replayWith(t, change, policy)
		if err != nil {
			t.Errorf("with each constant changed to %q: %v\n%.2000s", change, err, output)
		}
		for _, name := range []string{"maxLosses", "provenThreshold", "maxRelated", "usageHalfLife", "maxCompileWork"} {
			if !slices.Contains(changed, name) {
				t.Errorf("%s was not changed", name)
			}
		}
	}
	// The same treatment of level 1's own constants shows that the replay would notice.
	if _, output, _ := replayWith(t, "(%s) - 1", []string{"level1.go"}); !strings.Contains(string(output), "is not the recorded one") {
		t.Errorf("with level 1's constants changed:\n%.2000s", output)
	}
}
