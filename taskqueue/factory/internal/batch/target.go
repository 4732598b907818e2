package batch

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

const (
	tokenName   = "pilot.token"
	programName = "gaggle"
	filesMark   = "gaggle factory files"
)

var (
	tagPattern = regexp.MustCompile(`gaggle-[0-9a-f]{8}-[a-z2-7]{8}`)
	idPattern  = regexp.MustCompile(`^[0-9][A-Za-z0-9_.@-]*$`)
	unsafeRune = regexp.MustCompile(`[^A-Za-z0-9_.-]`)
)

// Owner is the factory as its targets see it.
type Owner struct {
	// ID sets its jobs apart from those of any other factory.
	ID string
	// Dir is an absolute path, under which the sites without hosts keep their files.
	Dir string
	// Program is the absolute path of gaggle.
	Program string
	// Token is the text of the pilots' token file; nil if no pilot will be submitted.
	Token []byte
	// TokenFiles are the absolute paths of the factory's own tokens.
	TokenFiles []string
}

// Target is one host of a site, with the spool folder that holds its pilots' files.
type Target struct {
	// Host is empty for this one.
	Host string

	site   *Site
	system system
	owner  Owner
	prefix string
	// spool is relative to the home folder on another host. dir is its absolute path.
	spool, dir string
	prepared   bool
	// via holds the addresses of the site's gateway, once that runs.
	via string
	// reasons holds the batch system's last word on the first job in each state.
	reasons map[policy.State]askedReason
	// uncounted holds the batch system's last word on what it cannot be asked for.
	uncounted uncounted
}

// Targets returns a site's targets, of which there is at least one.
func Targets(site *Site, owner Owner) (targets []*Target) {
	hosts := site.Hosts
	if len(hosts) == 0 {
		hosts = []string{""}
	}
	for _, host := range hosts {
		sum := sha256.Sum256([]byte(owner.ID + "\n" + site.Name + "\n" + site.Backend + "\n" + host))
		t := &Target{Host: host, site: site, system: systems[site.Backend], owner: owner, prefix: fmt.Sprintf("gaggle-%x-", sum[:4])}
		t.spool = filepath.Join(owner.Dir, "sites", site.Name)
		if host != "" {
			// Hosts may share one home folder.
			t.spool = fmt.Sprintf(".gaggle/%s-%x", unsafeRune.ReplaceAllString(host, "_"), sum[:4])
		}
		t.dir = t.spool
		targets = append(targets, t)
	}
	return targets
}

// NewTag names a job. The name alone shows whose it is, so no job is lost for want of a record.
func (t *Target) NewTag() string { return t.prefix + strings.ToLower(rand.Text()[:8]) }

// Owns says whether a tag came from NewTag, in this run of the factory or another.
func (t *Target) Owns(tag string) bool {
	return strings.HasPrefix(tag, t.prefix) && tagPattern.FindString(tag) == tag
}

// SetToken replaces the text of the pilots' token file, from the next submission on.
func (t *Target) SetToken(text []byte) {
	if !bytes.Equal(text, t.owner.Token) {
		t.owner.Token = text
		t.prepared = false
	}
}

// prepare puts the token and the program in the spool folder.
func (t *Target) prepare(ctx context.Context) error {
	script := fmt.Sprintf("set -e; umask 077; mkdir -p %s; CDPATH= cd %[1]s; chmod 700 .; pwd\n", quote(t.spool))
	if t.owner.Token != nil {
		// printf is built into the shell, so this is no command line.
		script += fmt.Sprintf("rm -f token.new; printf %%s %s >token.new; mv -f token.new %s", quote(string(t.owner.Token)), tokenName)
	}
	output, err := t.run(ctx, script)
	if err != nil {
		return err
	}
	t.dir = strings.TrimSuffix(output, "\n")
	if t.site.Gaggle != "" || t.owner.Token == nil {
		return nil
	}
	if t.Host == "" {
		link := filepath.Join(t.dir, programName)
		_ = os.Remove(link + ".new") // if it stays, Symlink says why
		if err := os.Symlink(t.owner.Program, link+".new"); err != nil {
			return err
		}
		return os.Rename(link+".new", link)
	}
	return t.upload(ctx)
}

// upload copies the program to the host, unless the same one is there.
func (t *Target) upload(ctx context.Context) error {
	program, err := os.Open(t.owner.Program)
	if err != nil {
		return err
	}
	defer program.Close()
	hash := sha256.New()
	size, err := io.Copy(hash, program)
	if err != nil {
		return err
	}
	enter := "set -e; cd " + quote(t.dir) + "\n"
	there, err := t.run(ctx, enter+"[ ! -x "+programName+" ] || sha256sum "+programName)
	if err != nil || strings.HasPrefix(there, fmt.Sprintf("%x", hash.Sum(nil))) {
		return err
	}
	if _, err := t.execute(ctx, uploadTimeout, "cat > "+t.spool+"/program.new", io.NewSectionReader(program, 0, size)); err != nil {
		return fmt.Errorf("copying gaggle there: %w", err)
	}
	_, err = t.run(ctx, fmt.Sprintf("%s[ $(wc -c <program.new) -eq %d ]; chmod 700 program.new; mv -f program.new %s", enter, size, programName))
	return err
}

// inSpool runs a script in the spool folder. After any trouble it prepares the folder afresh.
func (t *Target) inSpool(ctx context.Context, script string, harmless ...string) (string, error) {
	if !t.prepared {
		if err := t.prepare(ctx); err != nil {
			return "", err
		}
	}
	output, err := t.run(ctx, "cd "+quote(t.dir)+" || exit\n"+script)
	if f, ok := errors.AsType[*failure](err); ok && f.only(harmless) {
		err = nil
	}
	t.prepared = err == nil
	return output, err
}

// Describe returns the commands that would submit a pilot, and its script.
func (t *Target) Describe() (commands, script string) {
	tag := t.prefix + "xxxxxxxx"
	return t.system.submit(t.site, tag), t.script(tag)
}

// Submit submits a pilot and returns what the batch system said. Even after an
// error the job may exist, so its files stay until Remove takes them.
func (t *Target) Submit(ctx context.Context, tag string) (answer string, err error) {
	if !t.prepared { // the script holds the folder's path
		if err := t.prepare(ctx); err != nil {
			return "", err
		}
		t.prepared = true
	}
	output, err := t.inSpool(ctx, fmt.Sprintf("printf %%s %s >%s.sh && chmod 700 %[2]s.sh || exit\n%s",
		quote(t.script(tag)), tag, t.system.submit(t.grantable(ctx), tag)))
	if f, ok := errors.AsType[*failure](err); ok && strings.TrimSpace(f.stderr) == "" {
		f.stderr = output
	}
	return lastLines(output, 1), err
}

// Listing is what a target has of its factory's.
type Listing struct {
	Jobs []Entry
	// Files holds the tags that have files in the spool folder.
	Files []string
}

// List asks the batch system for the target's jobs.
func (t *Target) List(ctx context.Context) (Listing, error) {
	output, err := t.inSpool(ctx, "echo gaggle-*; echo "+filesMark+"\n"+t.system.list, t.system.harmless...)
	if err != nil {
		return Listing{}, err
	}
	files, output, _ := strings.Cut(output, filesMark+"\n")
	entries, err := t.system.parse(output)
	if err != nil {
		return Listing{}, fmt.Errorf("the list of jobs is not in the form of the back end %s: %w", t.site.Backend, err)
	}
	entries = slices.DeleteFunc(entries, func(e Entry) bool { return !t.Owns(e.Tag) || !idPattern.MatchString(e.ID) })
	t.addReasons(ctx, entries)
	return Listing{
		Jobs:  entries,
		Files: slices.DeleteFunc(slices.Compact(tagPattern.FindAllString(files, -1)), func(tag string) bool { return !t.Owns(tag) }),
	}, nil
}

// Cancel removes jobs by their ids in a Listing.
func (t *Target) Cancel(ctx context.Context, ids []string) error {
	_, err := t.inSpool(ctx, t.system.cancel+" "+words(ids).String())
	return err
}

// Logs returns a log for each tag. One that does not exist is empty.
func (t *Target) Logs(ctx context.Context, tags []string) (map[string]Log, error) {
	mark := rand.Text()
	output, err := t.inSpool(ctx, fmt.Sprintf("for tag in %s; do %s; echo %s; done", words(tags), readLog, mark))
	parts := strings.Split(output, mark+"\n")
	if err != nil || len(parts) <= len(tags) {
		return nil, errors.Join(err, errors.New("the pilots' logs cannot be read"))
	}
	logs := make(map[string]Log, len(tags))
	for i, tag := range tags {
		logs[tag] = Log(parts[i])
	}
	return logs, nil
}

// Remove deletes the files of jobs that have ended.
func (t *Target) Remove(ctx context.Context, tags []string) error {
	_, err := t.inSpool(ctx, `for tag in `+words(tags).String()+`; do rm -f "$tag".*; done`)
	return err
}
