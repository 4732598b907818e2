package state

import (
	"fmt"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// In a snapshot of level 1, each jobImage has a byte for each task's phase, and is followed by its records in blocks.
const level1BlockTasks = 4096

func level1WriteJobs(encoder *cbor.Encoder, jobs []jobView) error {
	for _, v := range jobs {
		// A graph never changes, so it may be read beside Apply.
		size := int32(v.job.graph.Size() + len(v.Children))
		phaseRuns, err := runs.Unpack(v.PhaseRuns, size, phases-1)
		if err != nil {
			return err
		}
		image := jobImage{Header: v.Header, Spec: v.Spec, Steps: v.Steps, Phases: make([]phase, size), Children: v.Children}
		for run, p := range phaseRuns.All() {
			for task := range run.All() {
				image.Phases[task] = p
			}
		}
		if err := encoder.Encode(image); err != nil {
			return err
		}
		for first := int32(0); first < size; first += level1BlockTasks {
			block := make([]*record, min(level1BlockTasks, size-first))
			for i := range block {
				block[i] = v.records.get(first + int32(i))
			}
			if err := encoder.Encode(block); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s level1) readJobs(decoder *cbor.Decoder, count int, store pages.Store) error {
	for range count {
		image := jobImage{Spec: new(api.Job)}
		if err := decoder.Decode(&image); err != nil {
			return err
		}
		j, err := s.restoreSteps(&image)
		if err != nil {
			return err
		}
		if len(image.Phases) != int(j.size()) || slices.Max(append(image.Phases, waiting)) >= phases {
			return fmt.Errorf("job %d does not have the tasks that its steps describe", j.ID)
		}
		for first := 0; first < len(image.Phases); {
			end := first + 1
			for end < len(image.Phases) && image.Phases[end] == image.Phases[first] {
				end++
			}
			j.phases.Set(runs.Range{First: int32(first), End: int32(end)}, image.Phases[first])
			first = end
		}
		if err := s.readRecords(decoder, j, store); err != nil {
			return err
		}
		if err := j.checkRecorded(); err != nil {
			return err
		}
		j.tallyAll()
		j.recountFailures()
		j.rebuildRestored()
	}
	return nil
}

// readRecords moves the records to the store whenever many have gathered.
func (s level1) readRecords(decoder *cbor.Decoder, j *job, store pages.Store) error {
	for first := int32(0); first < j.size(); first += level1BlockTasks {
		var block []*record
		if err := decoder.Decode(&block); err != nil {
			return err
		}
		for i, r := range block[:min(len(block), level1BlockTasks, int(j.size()-first))] {
			if r != nil {
				j.setRecord(runs.One(first+int32(i)), r)
			}
		}
		if s.unsaved >= saveAt {
			saving := s.Save()
			if _, err := saving.keep(store); err != nil {
				return err
			}
			saving.Adopt()
		}
	}
	return nil
}
