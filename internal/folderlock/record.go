package folderlock

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// Lease is how long a holder on another host must be silent to count as dead.
const Lease = 30 * time.Second

const (
	recordPrefix   = "owner."
	maxRecordBytes = 4 << 10
)

type timing struct {
	renewal, lease time.Duration
	// skew is the most by which two hosts' clocks are taken to differ.
	skew time.Duration
}

var usualTiming = timing{renewal: 2 * time.Second, lease: Lease, skew: 10 * time.Minute}

// releasedTime is the time of a record whose holder has freed the folder.
var releasedTime = time.Unix(1, 0)

// State is what a folder's record says of its holder.
type State int

const (
	// Free means that nobody has held the folder, or that the last holder freed it.
	Free State = iota
	// Held means that the holder lives.
	Held
	// Abandoned means that the holder has died.
	Abandoned
	// Unsure means that the holder lived lately, and that this host cannot see its process.
	Unsure
)

// record is a folder's highest owner file. Its generation is zero if there is none.
type record struct {
	Holder
	generation int
	renewed    time.Time
}

// Inspect returns a folder's last holder and what has become of it. It does not wait.
func Inspect(dir string) (Holder, State, error) {
	last, err := latest(dir)
	return last.Holder, last.state(thisProcess(dir), usualTiming), err
}

func recordPath(dir string, generation int) string {
	return filepath.Join(dir, recordPrefix+strconv.Itoa(generation))
}

func generations(dir string) (found []int, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		number, isRecord := strings.CutPrefix(entry.Name(), recordPrefix)
		generation, err := strconv.Atoi(number)
		if isRecord && err == nil {
			found = append(found, generation)
		}
	}
	return found, err
}

func latest(dir string) (last record, err error) {
	// A new holder may remove a record between the listing and the reading.
	for range 3 {
		var found []int
		found, err = generations(dir)
		if err != nil || len(found) == 0 {
			return record{}, err
		}
		last, err = readRecord(dir, slices.Max(found))
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return last, err
}

// readRecord opens the file, because NFS may answer a plain stat from its cache.
func readRecord(dir string, generation int) (record, error) {
	file, err := os.Open(recordPath(dir, generation))
	if err != nil {
		return record{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return record{}, err
	}
	r := record{generation: generation, renewed: info.ModTime()}
	// A record that is still being written names nobody, and only its time counts.
	_ = json.NewDecoder(io.LimitReader(file, maxRecordBytes)).Decode(&r.Holder)
	return r, nil
}

func writeRecord(dir string, generation int, holder Holder) error {
	file, err := os.OpenFile(recordPath(dir, generation), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	err = errors.Join(json.NewEncoder(file).Encode(holder), file.Sync(), file.Close())
	if err != nil {
		os.Remove(file.Name())
		return fmt.Errorf("cannot record who holds %s: %w", dir, err)
	}
	return nil
}

func isFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

func removeRecordsBefore(dir string, current int) {
	found, _ := generations(dir) // an old record that stays does no harm
	for _, generation := range found {
		if generation < current {
			os.Remove(recordPath(dir, generation))
		}
	}
}

func (r record) released() bool { return r.generation == 0 || r.renewed.Equal(releasedTime) }

// state judges the record as the process self sees it.
func (r record) state(self Holder, timing timing) State {
	if r.released() {
		return Free
	}
	if r.Host == self.Host {
		if state := r.stateOnThisHost(self); state != Unsure {
			return state
		}
	}
	if time.Since(r.renewed) > timing.lease+timing.skew {
		return Abandoned
	}
	return Unsure
}

// watch waits until the record is renewed or freed, or until its lease has run out.
// It compares no clocks.
func (r record) watch(ctx context.Context, dir string, timing timing) (State, error) {
	for began := time.Now(); time.Since(began) < timing.lease; {
		if err := backoff.Sleep(ctx, timing.renewal/8); err != nil {
			return Unsure, err
		}
		now, err := latest(dir)
		switch {
		case err != nil:
			return Unsure, err
		case now.generation != r.generation:
			return Held, nil
		case now.released():
			return Free, nil
		case !now.renewed.Equal(r.renewed):
			return Held, nil
		}
	}
	return Abandoned, nil
}
