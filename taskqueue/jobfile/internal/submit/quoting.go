package submit

import (
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
)

// splitQuoted reads the new syntax: the whole in double quotes, single quotes
// around spaces, and either kind doubled to stand for itself.
func splitQuoted(text string) ([]string, error) {
	if len(text) < 2 || !strings.HasSuffix(text, `"`) {
		return nil, errors.New(`it starts with a double quote, so all of it must be inside one pair: write "one 'two with spaces' three"`)
	}
	var list []string
	var word []byte
	started := false
	quoted := false
	text = text[1 : len(text)-1]
	for i := 0; i < len(text); i++ {
		c := text[i]
		doubled := i+1 < len(text) && text[i+1] == c
		literalSingleQuote := c == '\'' && quoted && doubled
		switch {
		case c == '"' && !doubled:
			return nil, errors.New(`a double quote inside it must be doubled; to group words, write "one 'two with spaces' three"`)
		case c == '"' || literalSingleQuote:
			word = append(word, c)
			started = true
			i++
		case c == '\'':
			quoted = !quoted
			started = true
		case quoted || !isSpace(rune(c)):
			word = append(word, c)
			started = true
		case started:
			list = append(list, string(word))
			word = word[:0]
			started = false
		}
	}
	if quoted {
		return nil, errors.New("a single quote is never closed: write '' inside single quotes for the character itself")
	}
	if started {
		list = append(list, string(word))
	}
	return list, nil
}

// arguments reads a command in either syntax for arguments.
func (p *parser) arguments(command string) []string {
	text, at := p.value(command)
	text = p.atMatch(text, at)
	if strings.HasPrefix(text, `"`) {
		list, err := splitQuoted(text)
		if err != nil {
			p.fail(at, "%s: %v", command, err)
		}
		return list
	}
	if strings.Count(text, `"`) != strings.Count(text, `\"`) {
		p.fail(at, `%s: double quotes do not group words here: write "one 'two with spaces' three", or \" for the character itself`, command)
	}
	return strings.FieldsFunc(strings.ReplaceAll(text, `\"`, `"`), isSpace)
}

func isSpace(r rune) bool { return r == ' ' || r == '\t' || r == '\n' }

// environment reads getenv and environment. Tasks with the same share one map.
func (p *parser) environment() map[string]string {
	imports, _ := p.value("getenv")
	text, at := p.value("environment")
	text = p.atMatch(text, at)
	if p.last.envText == imports+"\n"+text {
		return p.last.env
	}
	env := p.imported(imports)
	entries := strings.Split(text, ";")
	if strings.HasPrefix(text, `"`) {
		var err error
		if entries, err = splitQuoted(text); err != nil {
			p.fail(at, "environment: %v", err)
		}
	}
	for _, entry := range entries {
		if name, value, ok := strings.Cut(entry, "="); ok {
			env[strings.TrimSpace(name)] = value
		} else if strings.TrimSpace(entry) != "" {
			p.fail(at, `environment: %.40q is not NAME=VALUE: write "A=1 B='two words'"`, entry)
		}
	}
	p.limit(at, 0, 100*len(env))
	if len(env) == 0 {
		env = nil
	}
	p.last.envText = imports + "\n" + text
	p.last.env = env
	return env
}

// pilotsOwn are variables that describe this machine or session, and that a pilot sets for each task.
var pilotsOwn = []string{"TMPDIR", "PWD", "OLDPWD", "SHLVL", "_", "CUDA_VISIBLE_DEVICES"}

// imported returns the submitter's variables that a value of getenv selects.
func (p *parser) imported(list string) map[string]string {
	env := map[string]string{}
	if all, ok := truth(list); ok && !all {
		return env
	} else if ok {
		list = "*"
	}
	patterns := words(strings.ToLower(strings.ReplaceAll(unquote(list), ";", " ")))
	onlyRejects := !slices.ContainsFunc(patterns, func(pattern string) bool { return pattern[0] != '!' })
	for _, entry := range p.session.Environ {
		name, value, _ := strings.Cut(entry, "=")
		wanted := onlyRejects
		for _, pattern := range patterns {
			pattern, rejects := strings.CutPrefix(pattern, "!")
			if matched, _ := path.Match(pattern, strings.ToLower(name)); matched {
				wanted = !rejects
				if rejects {
					break
				}
			}
		}
		setByPilot := strings.HasPrefix(name, "GAGGLE_") || slices.Contains(pilotsOwn, name)
		if wanted && graph.IsIdentifier(name) && !setByPilot {
			env[name] = strings.ToValidUTF8(value, "?")
		}
	}
	return env
}

// fileList reads names that commas separate. People quote the list, or each name.
func (p *parser) fileList(command string) []string {
	text, at := p.value(command)
	var list []string
	for name := range strings.FieldsFuncSeq(unquote(p.atMatch(text, at)), func(r rune) bool { return r == ',' || r == '\n' }) {
		name = unquote(strings.TrimSpace(name))
		if name != "" {
			list = append(list, name)
		}
	}
	return list
}

// remap is one entry of transfer_output_remaps.
type remap struct{ name, to string }

func (p *parser) remaps() []remap {
	text, at := p.value("transfer_output_remaps")
	if text == "" {
		return nil
	}
	text = strings.NewReplacer(`\;`, "\x00", `\=`, "\x01").Replace(unquote(p.atMatch(text, at)))
	restore := strings.NewReplacer("\x00", ";", "\x01", "=")
	var list []remap
	for entry := range strings.SplitSeq(text, ";") {
		name, to, _ := strings.Cut(entry, "=")
		name = restore.Replace(strings.TrimSpace(name))
		to = restore.Replace(strings.TrimSpace(to))
		if name == "" && to == "" {
			continue
		}
		switch {
		case name == "" || to == "":
			p.fail(at, `transfer_output_remaps: %.60q is not NAME = PATH: write "a.out = results/a.out; b.out = results/b.out"`, name+to)
		case graph.IsURL(to):
			if p.once(at, "url") {
				p.session.Warnf(at, "transfer_output_remaps to a URL is not honoured: the file comes to the job's output folder")
			}
			list = append(list, remap{path.Clean(name), path.Base(to)})
		default:
			list = append(list, remap{path.Clean(name), to})
		}
	}
	return list
}
