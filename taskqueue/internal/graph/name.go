package graph

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"strings"
)

// maxNameBytes applies to stored jobs too, so it may rise but never fall.
const maxNameBytes = 4095

// cleanName returns the shortest spelling of a name, which is "." for the root.
func cleanName(name string) (string, error) {
	if name == "" {
		return "", errors.New("a file name is empty")
	}
	if len(name) > maxNameBytes {
		return "", fmt.Errorf("%.40q... is longer than %d bytes", name, maxNameBytes)
	}
	clean := path.Clean(name)
	if clean[0] == '/' {
		return "", fmt.Errorf("%q is an absolute path: names are relative to the job's folder and the sandbox", name)
	}
	if clean == ".." || strings.HasPrefix(clean, "../") {
		return "", fmt.Errorf("%q leaves the job's folder or the sandbox: use a name inside it", name)
	}
	return clean, nil
}

// IsURL says whether an expanded input is a URL.
func IsURL(text string) bool {
	scheme, _, found := strings.Cut(text, "://")
	if !found || identifierLength(scheme) == 0 {
		return false
	}
	const schemeLetters = "abcdefghijklmnopqrstuvwxyz0123456789+-."
	return strings.Trim(strings.ToLower(scheme), schemeLetters) == ""
}

// isPathElement says whether text without slashes names something inside a folder.
func isPathElement(text string) bool { return text != "" && text != "." && text != ".." }

// urlName gives the name in the sandbox of what a URL holds.
func urlName(text, as string) (string, error) {
	parsed, err := url.Parse(text)
	if err != nil {
		return "", fmt.Errorf("%.200q is not a valid URL: %w", text, errors.Unwrap(err))
	}
	if as != "" && as != "." {
		return as, nil
	}
	name := parsed.Path[strings.LastIndexByte(parsed.Path, '/')+1:]
	if !isPathElement(name) || checkText(name) != nil {
		return "", fmt.Errorf("%.200q does not end in a file name: write {from: URL, as: NAME}", text)
	}
	return name, nil
}

// parent returns the folder that holds name, or "" at the top.
func parent(name string) string { return name[:max(0, strings.LastIndexByte(name, '/'))] }

// within says whether name is folder or lies under it.
func within(name, folder string) bool {
	return strings.HasPrefix(name, folder) && (len(name) == len(folder) || name[len(folder)] == '/')
}

// hasExtension says whether a template's skeleton ends like the name of a file.
// A number after the dot is more often a parameter, as in run-0.5.
func hasExtension(skeleton string) bool {
	ext := path.Ext(skeleton)
	return len(ext) > 1 && len(ext) < len(path.Base(skeleton)) && IsIdentifier(ext[1:])
}

// transfer is an Input or an Output whose templates are parsed.
type transfer struct {
	name, as template
	glob     bool
	file     bool // it is spelled like a file, not like a folder
}

func parseTransfer(name, as string, vars map[string]*variable) transfer {
	t := transfer{name: parseTemplate(name, vars), as: parseTemplate(as, vars)}
	skeleton := t.name.skeleton()
	t.glob = IsGlob(skeleton)
	t.file = hasExtension(skeleton)
	return t
}

func (t *transfer) varies() bool { return t.name.varies() || t.as.varies() }

func (t *transfer) expandAs(index int, work *budget) (string, error) {
	if t.as.absent() {
		return "", nil
	}
	work.spend(t.as.cost())
	return cleanName(t.as.expand(index))
}

// selector gives what text, the expansion of t.name for the task, stands for.
func (t *transfer) selector(text string, index int, work *budget) (selector, error) {
	work.spend(t.name.cost())
	name, err := cleanName(text)
	switch {
	case err != nil:
		return selector{}, err
	case name == ".":
		return newGlob("*", "*", false, work)
	case t.glob:
		return newGlob(name, path.Clean(t.name.expandGlob(index)), t.file, work)
	}
	return selector{name: name, file: t.file}, nil
}
