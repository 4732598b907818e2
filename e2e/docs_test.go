package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// block is a fenced block of a page, with the text before it.
type block struct{ before, kind, text string }

func blocksOf(t *testing.T, page string) (blocks []block) {
	t.Helper()
	data, err := os.ReadFile(page)
	must(t, err)
	for _, m := range regexp.MustCompile("(?ms)(.*?)^```(\\w*)\n(.*?)^```$").FindAllStringSubmatch(string(data), -1) {
		blocks = append(blocks, block{m[1], m[2], m[3]})
	}
	return blocks
}

func pages(t *testing.T) []string {
	list, err := filepath.Glob("../docs/*.md")
	must(t, err)
	return append(list, "../README.md", "../CONTRIBUTING.md")
}

func TestTheFirstJobGoesAsItsPageSays(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	blocks := blocksOf(t, "../docs/first-job.md")
	must(t, os.Symlink(program, s.path("gaggle")))
	for i, b := range blocks {
		switch b.kind {
		case "yaml":
			s.write(regexp.MustCompile("Save this as `(.*)`").FindStringSubmatch(b.before)[1], b.text)
		case "sh":
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			// What the page leaves in the background ends with the script's group.
			script := exec.CommandContext(ctx, "sh", "-ec", "exec > out 2> err\n"+b.text)
			script.Dir = s.dir
			script.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			script.Env = append(os.Environ(), append(s.env, "PATH="+s.dir+":"+os.Getenv("PATH"))...)
			err := script.Run()
			_ = syscall.Kill(-script.Process.Pid, syscall.SIGKILL) // there may be nothing left
			if want := blocks[i+1].text; err != nil || !strings.HasSuffix(s.read("out"), "\n"+want) {
				t.Errorf("%s%v, and printed\n%s%s\nwant it to end in %q", b.text, err, s.read("out"), s.read("err"), want)
			}
		}
	}
}

func TestEveryJobFileInTheDocsLoads(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	loaded := 0
	for _, page := range pages(t) {
		for _, b := range blocksOf(t, page) {
			if b.kind == "yaml" && regexp.MustCompile(`(?m)^(steps|run):`).MatchString(b.text) {
				s.write("job.yaml", b.text)
				if r := s.try("submit", "--dry-run", "job.yaml"); r.status != 0 {
					t.Errorf("%s:\n%s%s", page, b.text, r.stderr)
				}
				loaded++
			}
		}
	}
	if loaded < 3 {
		t.Errorf("found only %d job files", loaded)
	}
}

func TestTheDocsNameOnlyCommandsFlagsAndPagesThatExist(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	help := map[string]string{}
	command := regexp.MustCompile("(?m)(?:^|`|\\$\\()gaggle ((?:queue issuer |queue |token )?[a-z]+)([^`\n|&;#)]*)")
	flag := regexp.MustCompile(` --[a-z][a-z-]*`)
	link := regexp.MustCompile(`\]\(([^):#]+)[#)]`)
	for _, page := range pages(t) {
		data, err := os.ReadFile(page)
		must(t, err)
		code := strings.Join(regexp.MustCompile("`[^`\n]+`").FindAllString(string(data), -1), "\n")
		for _, b := range blocksOf(t, page) {
			if b.kind == "sh" {
				code += "\n" + b.text
			}
		}
		for _, m := range command.FindAllStringSubmatch(code, -1) {
			if help[m[1]] == "" {
				help[m[1]] = s.try(append(strings.Fields(m[1]), "--help")...).stdout
			}
			if !strings.Contains(help[m[1]], "  gaggle "+m[1]) {
				t.Errorf("%s names `gaggle %s`, which does not exist", page, m[1])
			}
			own, _, _ := strings.Cut(m[2], " -- ")
			for _, name := range flag.FindAllString(own, -1) {
				if !strings.Contains(help[m[1]], name+" ") {
					t.Errorf("%s gives `gaggle %s` the flag%s, which it does not have", page, m[1], name)
				}
			}
		}
		for _, m := range link.FindAllStringSubmatch(string(data), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), m[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}

// anchorsOf returns the names by which links reach a page's headings.
func anchorsOf(t *testing.T, page string) (anchors []string) {
	t.Helper()
	data, err := os.ReadFile(page)
	must(t, err)
	prose := regexp.MustCompile("(?ms)^```.*?^```$").ReplaceAllString(string(data), "")
	punctuation := regexp.MustCompile(`[^a-z0-9 _-]`)
	for _, m := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(prose, -1) {
		words := punctuation.ReplaceAllString(strings.ToLower(m[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

func TestLinksToSectionsReachAHeading(t *testing.T) {
	t.Parallel()
	link := regexp.MustCompile(`\]\(([^):#]*)#([^)]+)\)`)
	for _, page := range pages(t) {
		data, err := os.ReadFile(page)
		must(t, err)
		for _, m := range link.FindAllStringSubmatch(string(data), -1) {
			target := page
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(page), m[1])
			}
			if !slices.Contains(anchorsOf(t, target), m[2]) {
				t.Errorf("%s links to #%s, which is no heading of %s", page, m[2], target)
			}
		}
	}
}

func TestTheReadmeLinksEveryPage(t *testing.T) {
	t.Parallel()
	readme, err := os.ReadFile("../README.md")
	must(t, err)
	for _, page := range pages(t) {
		name := strings.TrimPrefix(page, "../")
		if name != "README.md" && !strings.Contains(string(readme), "]("+name+")") {
			t.Errorf("the README has no link to %s", name)
		}
	}
}
