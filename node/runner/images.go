package runner

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

const (
	fetchTimeout = time.Hour
	// After usualFetchTime the tasks that wait for a fetch are blocked, and may move to idle pilots.
	usualFetchTime = 2 * time.Minute
	// A failed fetch answers for the tasks that come within this time, so that they do not each ask the registry.
	fetchFailureLife = 5 * time.Second
	// A task waits for firstRegistryPatience before it moves, and twice as long in each further attempt. In the last it fails.
	firstRegistryPatience = 30 * time.Second
	registryAttempts      = 5
	maxImages             = 32
)

var (
	// wrongImage matches the errors of the OCI distribution specification that asking again does not mend,
	// and the runtimes' own for a name that they cannot read. Registries deny access to what they do not have.
	wrongImage = regexp.MustCompile(`(?i)manifest.unknown|name.unknown|name.invalid|denied: requested access|resource is denied|\bdenied:|unauthorized|` +
		`invalid reference format|must be lowercase|could not parse reference|short-name|unsupported transport|image does not exist|` +
		`no image found in|no child with platform|404 \(?not found|image was not found|is not in this node's store`)
	// unknownHost is either a misspelt registry or a node that cannot look names up, which waiting here does not mend.
	unknownHost = regexp.MustCompile(`no such host`)
)

// images holds what a runner has fetched, so that it asks a registry once for each image.
type images struct {
	mu   sync.Mutex
	list []*image // the least recently used first
}

// image is one fetch of an image, and then its result.
type image struct {
	name string
	file string // where Apptainer has put it; empty for Podman, which has a store of its own
	// users counts the sandboxes that wait for it or run in it. It needs images.mu.
	users int

	done    chan struct{} // closed once the fields below are set
	ended   time.Time
	failure answer
}

func (i *image) hasEnded() bool {
	select {
	case <-i.done:
		return true
	default:
		return false
	}
}

// fetchImage returns what to give the runtime for an image of a registry, or else the result of a task that cannot have it.
func (s *Sandbox) fetchImage(ctx context.Context, spec *Spec, name string, forApptainer bool) (string, *Result) {
	giveUp := time.Now().Add(firstRegistryPatience << min(max(spec.Attempt-1, 0), registryAttempts-1))
	pauses := backoff.Doubling{First: fetchFailureLife, Max: time.Minute}
	defer spec.endWait()
	for try := 0; ; try++ {
		i := s.useImage(name, forApptainer)
		if try == 0 {
			i.awaitFirstFetch(ctx, spec)
		}
		select {
		case <-i.done:
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return "", failure(Cancelled, cancelled)
		}
		if i.failure.err == nil && forApptainer {
			return i.file, nil
		} else if i.failure.err == nil {
			return name, nil
		}
		s.releaseImage()
		if result := judgeFetch(spec, i.failure, time.Now().After(giveUp)); result != nil {
			return "", result
		}
		spec.waitFor(true, "the container image %q, which its pilot has failed to fetch so far: %v", spec.Task.Container, i.failure.err)
		if backoff.Sleep(ctx, pauses.Delay(try)) != nil {
			return "", failure(Cancelled, cancelled)
		}
	}
}

// awaitFirstFetch says what the task waits for, and waits for as long as a fetch may usually take.
func (i *image) awaitFirstFetch(ctx context.Context, spec *Spec) {
	const cause = "its pilot to fetch the container image %q"
	spec.waitFor(false, cause, spec.Task.Container)
	select {
	case <-i.done:
	case <-ctx.Done():
	case <-time.After(usualFetchTime):
		spec.waitFor(true, cause, spec.Task.Container)
	}
}

// judgeFetch returns the result of a task whose image could not be fetched, or nil if it should wait and try again.
func judgeFetch(spec *Spec, fetch answer, waitedEnough bool) *Result {
	cause := fmt.Sprintf("cannot fetch the container image %q: %v", spec.Task.Container, fetch.err)
	switch {
	case spaceFailure.MatchString(fetch.text):
		result := failure(NodeFault, "%s", cause)
		result.OutOfSpace = true
		return result
	case wrongImage.MatchString(fetch.text):
		return failure(TaskFault, "%s: check its name and tag, and that the pilot's user may read it", cause)
	case !waitedEnough && !unknownHost.MatchString(fetch.text):
		return nil
	case spec.Attempt >= registryAttempts:
		return failure(TaskFault, "%s: no attempt has reached its registry, so check that name too", cause)
	}
	return postponed(true, "%s", cause)
}

// useImage returns an image's fetch, which it starts if need be. The sandbox uses it until releaseImage.
func (s *Sandbox) useImage(name string, forApptainer bool) *image {
	r := s.runner
	all := &r.containers.images
	all.mu.Lock()
	defer all.mu.Unlock()
	s.image = all.take(name)
	if s.image == nil {
		i := &image{name: name, done: make(chan struct{})}
		if forApptainer {
			i.file = r.Folder("image-" + rand.Text() + ".sif")
		}
		// The task that began the fetch may be cancelled while others wait for it.
		r.busy.Go(func() { r.containers.fetch(r.closing, i) })
		s.image = i
	}
	s.image.users++
	all.list = append(all.list, s.image)
	all.dropUnused(maxImages)
	return s.image
}

// take removes an image from the list, and returns it unless it has to be fetched anew. The caller holds mu.
func (all *images) take(name string) *image {
	index := slices.IndexFunc(all.list, func(i *image) bool { return i.name == name })
	if index < 0 {
		return nil
	}
	i := all.list[index]
	all.list = slices.Delete(all.list, index, index+1)
	if !i.hasEnded() {
		return i
	}
	if i.failure.err != nil && time.Since(i.ended) >= fetchFailureLife {
		return nil
	}
	if i.failure.err == nil && i.file != "" {
		if _, err := os.Stat(i.file); err != nil {
			return nil // a cleaner of old files has taken it
		}
	}
	return i
}

func (s *Sandbox) releaseImage() {
	if s.image == nil {
		return
	}
	all := &s.runner.containers.images
	all.mu.Lock()
	defer all.mu.Unlock()
	s.image.users--
	s.image = nil
}

// dropUnused deletes the least recently used images that no task uses, until at most keep are left. The caller holds mu.
func (all *images) dropUnused(keep int) {
	excess := len(all.list) - keep
	all.list = slices.DeleteFunc(all.list, func(i *image) bool {
		if excess <= 0 || i.users > 0 || !i.hasEnded() {
			return false
		}
		excess--
		if i.file != "" {
			_ = os.Remove(i.file) // it goes with the runner's folder at the latest
		}
		return true
	})
}

// DropImages deletes the container images that the runner has fetched and that no task is using.
func (r *Runner) DropImages() {
	all := &r.containers.images
	all.mu.Lock()
	defer all.mu.Unlock()
	all.dropUnused(0)
}

func (c *containers) fetch(ctx context.Context, i *image) {
	defer close(i.done)
	ctx, cancel := context.WithTimeoutCause(ctx, fetchTimeout, fmt.Errorf("it took more than %v", fetchTimeout))
	defer cancel()
	var a answer
	switch {
	case i.file != "":
		a = c.call(ctx, c.apptainer, "pull", i.file, i.name)
	case c.call(ctx, c.podman, "image", "exists", i.name).err == nil:
	case strings.HasPrefix(i.name, "localhost/"):
		// Podman gives this prefix to the images that it builds.
		a.text = "it is not in this node's store of Podman images"
		a.err = errors.New(a.text)
	default:
		a = c.call(ctx, c.podman, "pull", "--quiet", i.name)
	}
	if a.err != nil {
		i.failure = a
		_ = os.Remove(i.file) // there may be a part of it
	}
	i.ended = time.Now()
}
