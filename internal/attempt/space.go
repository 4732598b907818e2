package attempt

// Space is how a full scratch disk is used, in bytes or in files: whichever it has run out of.
type Space struct {
	// AtStart is what was free when the pilot started, and Free what is now.
	AtStart int64
	Free    int64
	// Cached is what the pilot's cache holds.
	Cached int64
	// Own is in the sandbox of the attempt that ran out of space, and Others in all the other sandboxes.
	Own    int64
	Others int64
	// Largest is the most in one of those, of a task that has not asked for as much.
	Largest int64
	// Full says that nothing is left. Otherwise a file of the attempt's was too large for the rest.
	Full bool
}

// Culprit is who has used up a scratch disk.
type Culprit int

const (
	// Outsider is something other than the pilot and its tasks, which makes it the node's fault.
	Outsider Culprit = iota
	// OwnTask is the attempt's own task, which would have lacked space by itself too.
	OwnTask
	// SeveralTasks are the attempt and others together.
	SeveralTasks
	// OtherTask is the task that has Largest. The attempt had next to nothing.
	OtherTask
)

// Culprit says who has used up the space.
func (s Space) Culprit() Culprit {
	forTasks := s.forTasks()
	switch {
	case forTasks+s.Cached < s.AtStart/4 || forTasks == 0:
		return Outsider
	case s.Full && s.Own+s.Others < s.Free+s.Cached/4:
		return Outsider // the sandboxes are all but empty
	case s.Full && s.Own < forTasks/16 && s.Largest > s.Own:
		return OtherTask
	case s.Others < forTasks/4:
		return OwnTask
	}
	return SeveralTasks
}

// LargestIsAlone says whether the task that has Largest has filled the disk by itself.
func (s Space) LargestIsAlone() bool { return s.Largest > s.forTasks()/4*3 }

func (s Space) forTasks() int64 { return s.Free + s.Own + s.Others }
