package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/bearer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// commands is storage that other programs reach.
type commands struct {
	api.StorageCommands
	config api.Storage
	// server and dir make up the prefix, and dir ends in a slash.
	server, dir string
}

func newCommands(config api.Storage, prefix *url.URL) *commands {
	c := &commands{config: config, server: prefix.Scheme + "://" + prefix.Host, dir: strings.TrimSuffix(prefix.Path, "/") + "/"}
	if config.Commands != nil {
		c.StorageCommands = *config.Commands
		return c
	}
	c.dir = "//" + strings.TrimLeft(c.dir, "/") // as XRootD spells an absolute path
	c.StorageCommands = api.StorageCommands{
		Read:     []string{"xrdcp", "--nopbar", "{url}", "-"},
		Write:    []string{"xrdcp", "--nopbar", "--path", "-", "{url}"},
		Rename:   []string{"xrdfs", c.server, "mv", "{path}", "{to_path}"},
		Delete:   []string{"xrdfs", c.server, "rm", "{path}"},
		Exists:   []string{"xrdfs", c.server, "stat", "{path}"},
		NotFound: []string{"[3011]"},
		Denied:   []string{"[3010]"},
	}
	return c
}

// xrootdIsFolder marks a failure that no token mends.
const xrootdIsFolder = "[3016]"

// xrootdSettings keep xrdcp from reading other files in place of one that is named
// *.meta4, from buffering 32 MiB, from redialling for minutes, and from asking the
// name server for this machine's name at every run.
var xrootdSettings = sync.OnceValue(func() []string {
	settings := []string{"XRD_METALINKPROCESSING=0", "XRD_CPCHUNKSIZE=2097152", "XRD_CONNECTIONRETRY=1", "XRD_CONNECTIONWINDOW=30"}
	if name, err := os.Hostname(); err == nil {
		settings = append(settings, "XRDNET_IDENTITY="+name)
	}
	return settings
})

// special are the characters that a program might decode, expand or pass to a remote shell.
const special = "%?#*[]{}\\$`;|&<>"

// process is one run of a command.
type process struct {
	*exec.Cmd
	commands *commands
	stderr   head
	token    token
	secrets  []string
}

// prepare fills in a command. What a user wrote comes after the entry's
// prefix, so no argument starts with it.
func (c *commands) prepare(ctx context.Context, template []string, name, to string) (*process, error) {
	if len(template) == 0 {
		return nil, fmt.Errorf("%w: the storage has no command for this", ErrDenied)
	}
	token, err := readToken(c.config)
	if err != nil {
		return nil, err
	}
	cert, err := clientCertificate(c.config)
	if err != nil {
		return nil, err
	}
	fill := strings.NewReplacer(
		"{url}", c.server+c.dir+name, "{path}", path.Clean(c.dir+name),
		"{to_url}", c.server+c.dir+to, "{to_path}", path.Clean(c.dir+to))
	var args []string
	for _, arg := range template[1:] {
		args = append(args, fill.Replace(arg))
	}
	p := &process{Cmd: exec.CommandContext(ctx, template[0], args...), commands: c, token: token, secrets: []string{token.value}}
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "GAGGLE_") })
	p.Env = slices.Concat(xrootdSettings(), inherited)
	if token.value != "" {
		p.Env = append(p.Env, bearer.ValueVariable+"="+token.value)
	}
	if cert != nil {
		p.Env = append(p.Env, proxyVariable+"="+cert.file)
	}
	for name, value := range c.config.Env {
		p.Env = append(p.Env, name+"="+string(value))
		if len(value) >= 6 { // hiding each "1" would garble the message
			p.secrets = append(p.secrets, string(value))
		}
	}
	p.Stderr = &p.stderr
	p.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	p.Cancel = func() error { return syscall.Kill(-p.Process.Pid, syscall.SIGKILL) }
	p.WaitDelay = 5 * time.Second
	return p, nil
}

// classify sorts the failure of a process that has ended.
func (p *process) classify(err error) error {
	// A command that succeeds may leave a daemon holding its standard error, as ssh can.
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	said := string(p.stderr)
	text := fmt.Sprintf("%s: %v", p.Args[0], err)
	if said != "" {
		text += ": " + quote(said, p.secrets...)
	}
	says := func(mark string) bool { return strings.Contains(said, mark) }
	switch {
	case slices.ContainsFunc(p.commands.NotFound, says):
		return fmt.Errorf("%w (%s)", ErrNotFound, text)
	case p.commands.config.Commands == nil && says(xrootdIsFolder):
		return fmt.Errorf("%w (%s)", ErrDenied, text)
	case slices.ContainsFunc(p.commands.Denied, says):
		return p.token.denied(text)
	}
	return errors.New(text)
}

// head keeps the start of what is written to it: so much more than a message
// shows that the cut does not halve a secret there.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), 128<<10-len(*h))]...)
	return len(p), nil
}

func (c *commands) run(ctx context.Context, template []string, name, to string, stdin io.Reader) error {
	p, err := c.prepare(ctx, template, name, to)
	if err != nil {
		return err
	}
	p.Stdin = stdin
	return p.classify(p.Run())
}

// output is what a process prints. It ends well only if the process does.
type output struct {
	pipe *os.File
	wait func() error
	stop context.CancelFunc
}

func (o *output) Read(p []byte) (int, error) {
	n, err := o.pipe.Read(p)
	if errors.Is(err, io.EOF) {
		if failure := o.wait(); failure != nil {
			err = failure
		}
	}
	return n, err
}

func (o *output) Close() error {
	o.stop()
	_ = o.wait()
	return nil
}

func (c *commands) open(ctx context.Context, at place, _ int64) (*stream, error) {
	if strings.ContainsAny(at.name, special) {
		return nil, fmt.Errorf("%w: a path in this storage cannot hold any of %s", ErrDenied, special)
	}
	ctx, stop := context.WithCancel(ctx)
	p, err := c.prepare(ctx, c.Read, at.name, "")
	if err != nil {
		stop()
		return nil, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		stop()
		return nil, textOnly(err)
	}
	context.AfterFunc(ctx, func() { r.Close() })
	p.Stdout = w
	err = p.Start()
	w.Close()
	if err != nil {
		stop()
		return nil, textOnly(err)
	}
	o := &output{r, sync.OnceValue(func() error { return p.classify(p.Wait()) }), stop}

	// Waiting for the first byte lets a missing file fail here, as it does elsewhere.
	first := make([]byte, 1)
	n, err := o.Read(first)
	if err != nil && !errors.Is(err, io.EOF) {
		_ = o.Close()
		return nil, err
	}
	return &stream{ReadCloser: struct {
		io.Reader
		io.Closer
	}{io.MultiReader(strings.NewReader(string(first[:n])), o), o}}, nil
}

// has need not ask for the size, since a file gets its name only when it is whole.
func (c *commands) has(ctx context.Context, name string, _ int64) (bool, error) {
	return c.run(ctx, c.Exists, name, "", nil) == nil, ctx.Err()
}

func (c *commands) put(ctx context.Context, name string, content *io.SectionReader) error {
	part := partName(name)
	err := c.run(ctx, c.Write, part, "", content)
	// os/exec overlooks a command that leaves its input unread.
	if sent, _ := content.Seek(0, io.SeekCurrent); err == nil && sent < content.Size() {
		err = fmt.Errorf("%s ended after reading %d of %d bytes", c.Write[0], sent, content.Size())
	}
	if err == nil {
		err = c.run(ctx, c.Rename, part, name, nil)
	}
	if err == nil {
		return nil
	}
	discard(ctx, c, part)
	// Storage that never overwrites refuses the slower of two writers.
	if there, _ := c.has(ctx, name, content.Size()); there {
		return nil
	}
	return writeError(err)
}

func (c *commands) remove(ctx context.Context, name string) error {
	return c.run(ctx, c.Delete, name, "", nil)
}
