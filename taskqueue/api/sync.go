package api

import "time"

// This file is the protocol between pilots and the queue. It travels as CBOR.

// Protocol is the oldest level of that protocol, and of the one between pilots, that this
// build speaks. Later levels only add keys, which a peer that does not know them passes over.
const Protocol = 1

// Epoch numbers a tenure, which is one master's time in charge. No two tenures in a pool share one.
type Epoch int64

// LeaseID numbers a lease: the queue's permission to run one task once. The queue takes a
// result only under the task's current lease.
type LeaseID int64

// ClassID is a hash of a class's fields.
type ClassID uint64

// Class is what the tasks that match and rank alike have in common.
type Class struct {
	ID           ClassID           `json:"id,string"`
	Owner        string            `json:"owner"`
	Needs        Needs             `json:"needs"`
	Requirements string            `json:"requirements,omitempty"`
	Rank         string            `json:"rank,omitempty"`
	Attributes   map[string]string `json:"attributes,omitempty"`
	Container    bool              `json:"container,omitempty"`
	RequireGPUs  string            `json:"require_gpus,omitempty" level:"2"`
	// Split names the step, if the tasks are chunks. A master measures its pilots' rates for each such class.
	Split string `json:"split,omitempty"`
	// Dir is that of a step with Here. A pilot that cannot see it declines the class for a while.
	Dir string `json:"dir,omitempty" level:"2"`
	// Limits are those of the names in Needs.Uses that the pool counts, and that a pilot therefore need not offer.
	Limits []string `json:"limits,omitempty" level:"2"`
}

// Pilot is what a pilot says of itself.
type Pilot struct {
	ID          PilotID  `json:"id"`
	Site        string   `json:"site"`
	Host        string   `json:"host"`
	PID         int      `json:"pid"`
	Addrs       []string `json:"addrs"`
	Cpus        int      `json:"cpus"`
	MemoryBytes int64    `json:"memory_bytes"`
	DiskBytes   int64    `json:"disk_bytes"`
	GPUs        int      `json:"gpus"`
	// Resources are its own counted things, for tasks that use them.
	Resources Amounts `json:"resources,omitempty" level:"2"`
	// Ends is when its wall time runs out.
	Ends time.Time `json:"ends,omitzero"`
	// Containers says that it can run a task in a container.
	Containers bool `json:"containers,omitempty"`
	// Tag is whatever started it gave with --tag, in order to know it again.
	Tag string `json:"tag,omitempty"`
	// Attributes is its ClassAd when it joined, each value as ClassAd source.
	Attributes map[string]string `json:"attributes,omitempty"`
	// Suspension is the longest for which it has been suspended, as by its batch system.
	Suspension time.Duration `json:"-" cbor:"suspension,omitempty" level:"2"`
	// Session counts the sessions that it has tried to open with a master, so that the
	// queue can tell which of two masters' reports on it is the later.
	Session int64 `json:"-" cbor:"session"`
}

// Contact is a pilot to dial. With an Epoch, it is a master.
type Contact struct {
	ID    PilotID  `cbor:"ID"`
	Addrs []string `cbor:"Addrs"`
	Epoch Epoch    `cbor:"Epoch,omitempty"`
}

// JoinRequest asks who leads a site.
type JoinRequest struct {
	Site string `cbor:"Site"`
	// Pilot, if set, offers to be the master in case the site needs one.
	Pilot *Pilot `cbor:"Pilot"`
	// Unreachable lists the masters that the pilot has tried in vain.
	Unreachable []Epoch `cbor:"Unreachable"`
	// Alone says that the pilot tried them again after the queue found them alive.
	// It asks to become a further master, which splits the site, rather than wait.
	Alone bool `cbor:"Alone"`
	// Level is the highest that the asker speaks, which Client.Join fills in. The first release states none.
	Level int `cbor:"Level,omitempty"`
}

// JoinResponse names a site's masters, oldest first. The asker may be one.
type JoinResponse struct {
	Masters  []Contact `cbor:"Masters"`
	Contacts []Contact `cbor:"Contacts"`
	// OverlayKey is the secret that admits a pilot to the site's private network.
	OverlayKey []byte `cbor:"OverlayKey"`
	// KeyChanged is when that key took the place of another, in Unix nanoseconds, or else zero.
	KeyChanged int64 `cbor:"KeyChanged,omitempty" level:"2"`
	// Withheld names the entries of Storage that lack their secrets, since no task that is leased to the site uses them.
	Withheld []string `cbor:"Withheld,omitempty" level:"2"`
	// Storage is what the site may use, with its credentials.
	Storage        StorageList `cbor:"Storage"`
	StorageVersion int64       `cbor:"StorageVersion"`
	// SeenFrom is the HOST:PORT from which the request came, as the replica saw it. It shows a pilot that a tunnel lies between them.
	SeenFrom string `cbor:"SeenFrom,omitempty" level:"2"`
}

// SyncRequest is all that a master tells the queue. One without a Report waits
// at the queue until there is news. Repeating any part of it is harmless.
type SyncRequest struct {
	Site  string `cbor:"Site"`
	Epoch Epoch  `cbor:"Epoch"`
	// Serial grows with each request. The queue ignores one that was overtaken.
	Serial int64 `cbor:"Serial"`
	// Seen is the Seq of the last response that the master took in.
	Seen   int64  `cbor:"Seen"`
	Report Report `cbor:"Report"`
	Wants  []Want `cbor:"Wants"`
	// Declined lists the classes that the master knows and no Want names.
	Declined []ClassID `cbor:"Declined"`
}

// Report is what happened at a site.
type Report struct {
	Joined   []Pilot      `cbor:"Joined,omitempty"`
	Started  []Start      `cbor:"Started,omitempty"`
	Saved    []Checkpoint `cbor:"Saved,omitempty"`
	Outcomes []Outcome    `cbor:"Outcomes,omitempty"`
	Left     []PilotID    `cbor:"Left,omitempty"`
	Resign   *Resign      `cbor:"Resign,omitempty"`
}

// Empty says whether the report changes nothing.
func (r *Report) Empty() bool {
	return len(r.Joined)+len(r.Started)+len(r.Saved)+len(r.Outcomes)+len(r.Left) == 0 && r.Resign == nil
}

// Resign ends a master's tenure. Its pilots and leases pass to the master of
// Into, or else to a new tenure led by Successor.
type Resign struct {
	Into      Epoch   `cbor:"Into"`
	Successor PilotID `cbor:"Successor"`
}

// Start says that a pilot has taken a lease.
type Start struct {
	Lease LeaseID `cbor:"1,keyasint"`
	Pilot PilotID `cbor:"2,keyasint"`
	// Gang is set if the task has Nodes.
	Gang *Gang `cbor:"3,keyasint,omitempty" level:"2"`
}

// Gang is the whole pilots that an attempt of a task with Nodes has.
type Gang struct {
	// Partners are those beside the first, which runs the task's command.
	Partners []PilotID `cbor:"1,keyasint,omitempty"`
	// Cpus counts the cores of them all.
	Cpus int `cbor:"2,keyasint,omitempty"`
}

// Checkpoint is a whole set of a running task's checkpoint files, already in storage.
type Checkpoint struct {
	Lease LeaseID `cbor:"Lease"`
	// Serial counts the lease's checkpoints from 1.
	Serial int64  `cbor:"Serial"`
	Files  []File `cbor:"Files"`
}

// End is the way in which a lease ended.
type End string

// Only Failed spends one of the task's retries.
const (
	Succeeded End = "succeeded"
	Failed    End = "failed"   // by the task's own fault
	Evicted   End = "evicted"  // stopped on purpose, as when its pilot leaves
	Lost      End = "lost"     // its pilot vanished or could not run it
	Returned  End = "returned" // the lease was given back unstarted
	Orphaned  End = "orphaned" // not known to have started when its master vanished
)

// Outcome ends a lease. Its files are in storage already.
type Outcome struct {
	Lease    LeaseID `cbor:"1,keyasint"`
	End      End     `cbor:"2,keyasint"`
	Pilot    PilotID `cbor:"3,keyasint,omitempty"`
	ExitCode *int    `cbor:"4,keyasint,omitempty"`
	Reason   string  `cbor:"5,keyasint,omitempty"`
	// Started and Finished are Unix nanoseconds on the pilot's clock.
	Started         int64         `cbor:"6,keyasint,omitempty"`
	Finished        int64         `cbor:"7,keyasint,omitempty"`
	CPUTime         time.Duration `cbor:"8,keyasint,omitempty"`
	PeakMemoryBytes int64         `cbor:"9,keyasint,omitempty"`
	Outputs         []File        `cbor:"10,keyasint,omitempty"`
	// Stdout and Stderr are the CIDs of the logs, if there was any output.
	Stdout string `cbor:"11,keyasint,omitempty"`
	Stderr string `cbor:"12,keyasint,omitempty"`
	Reads  Reads  `cbor:"13,keyasint,omitzero"`
	// Saved is its last checkpoint.
	Saved *Checkpoint `cbor:"14,keyasint,omitempty"`
	// Needs, if set, replaces the task's needs from now on.
	Needs *Needs `cbor:"15,keyasint,omitempty"`
	// Move asks that its next attempt be on another pilot.
	Move bool `cbor:"16,keyasint,omitempty"`
	// Missing lists the CIDs of temp inputs that no pilot of the site has.
	Missing []string `cbor:"17,keyasint,omitempty"`
	// Unreturned names up to MaxUnreturned things that the task left and that are not among Outputs.
	Unreturned []Unreturned `cbor:"18,keyasint,omitempty" level:"2"`
	// Outlasted is set to its pilot's wall time if it was evicted after most of that, with no new checkpoint.
	Outlasted time.Duration `cbor:"19,keyasint,omitempty" level:"2"`
	// NoFolder is set if the task has Here and its pilot cannot see its folder.
	NoFolder *NoFolder `cbor:"30,keyasint,omitempty" level:"2"`
	// Unreachable is a pilot whose temp file had to come through the master, since this one could not reach it.
	Unreachable PilotID `cbor:"47,keyasint,omitempty" level:"2"`
	// Fault is set if it failed or was lost, and its pilot knows that the node is not to blame.
	Fault Fault `cbor:"27,keyasint,omitempty" level:"2"`
	// Suspended is the time between Started and Finished for which its pilot was suspended.
	Suspended time.Duration `cbor:"28,keyasint,omitempty" level:"2"`
}

// Fault is a cause of an attempt's end that tells nothing of its node.
type Fault string

// The faults.
const (
	TaskFault    Fault = "task"    // it would be the same on any pilot
	DiskOverflow Fault = "disk"    // the tasks' own files filled the scratch disk
	BatchSignal  Fault = "batch"   // a signal from the batch system may have ended it
	PartnerLost  Fault = "partner" // another of the task's nodes stopped answering
)

// SilentPilotReason is the Reason of an Outcome that a master makes for a worker that it does not hear from.
const SilentPilotReason = "its pilot stopped answering"

// NoFolder says that a pilot gave a task back because it cannot see the task's folder.
type NoFolder struct {
	// For is how long the pilot has been giving back tasks of that step, with none run in between.
	For time.Duration `cbor:"1,keyasint,omitempty"`
}

// NoFolderReason starts the Reason of an Outcome with NoFolder.
const NoFolderReason = "its pilot cannot see the folder "

// Want is a master's request for tasks. Its Classes have one owner, and the same pilots bid on them.
type Want struct {
	Classes []ClassID `cbor:"Classes"`
	// Idle is how many such tasks would start at once, on pilots that have room, less those
	// that wait at the master already. It may be negative.
	Idle int `cbor:"Idle"`
	// Target is how many leases the master wants to have waiting in all, with those for idle pilots.
	Target int `cbor:"Target"`
	// Waiting counts those that it has. A task of higher priority does not wait behind them.
	Waiting []Backlog `cbor:"Waiting"`
	// Room is how many further tasks the master takes if their inputs were made at its site.
	Room int `cbor:"Room"`
	// For a class of chunks, Slots takes the place of the counts above, and Rate
	// is the items a second that the site's pilots do together.
	Slots []Slot  `cbor:"Slots,omitempty"`
	Rate  float64 `cbor:"Rate,omitempty"`
}

// Slot asks for one chunk, sized for the speed of a pilot that has room for it.
type Slot struct {
	Pilot PilotID `cbor:"Pilot"` // empty for whichever is free next
	// Last is the size of its last chunk, or zero. Its chunks take Overhead, plus their size over Rate.
	Last     int64         `cbor:"Last"`
	Rate     float64       `cbor:"Rate"`
	Overhead time.Duration `cbor:"Overhead"`
}

// Backlog counts the leases of one priority that wait for any pilot.
type Backlog struct {
	Priority int `cbor:"Priority"`
	Count    int `cbor:"Count"`
}

// SyncResponse brings a master's copy of its leases up to date.
type SyncResponse struct {
	// Deposed says that this master's tenure is over. Only Masters is set beside it.
	Deposed bool `cbor:"Deposed"`
	// Masters are the site's other masters that are older than this one.
	Masters []Contact `cbor:"Masters"`
	Seq     int64     `cbor:"Seq"`
	// Leases are those granted, inherited or revoked since Seen.
	Leases []Lease `cbor:"Leases"`
	// Members are the pilots that this master has inherited since Seen, from the tenures in Replaces.
	Members  []Contact `cbor:"Members"`
	Replaces []Epoch   `cbor:"Replaces"`
	// Standings are those that have changed since Seen.
	Standings []Standing `cbor:"Standings"`
	// Tails are users' questions about running tasks' logs.
	Tails []Tail `cbor:"Tails"`
	// Refused lists the starts in the request whose leases are void.
	Refused []LeaseID `cbor:"Refused"`
	// Classes are new to the master. Retired ones have no task ready.
	Classes []Class   `cbor:"Classes"`
	Retired []ClassID `cbor:"Retired"`
	// Scarce says that the pool has more cores than ready tasks.
	Scarce bool `cbor:"Scarce"`
	// KeyChanged is that of a JoinResponse, unless the response is empty.
	KeyChanged int64 `cbor:"KeyChanged,omitempty" level:"2"`
}

// Standing says whether the queue lets a pilot take tasks.
type Standing struct {
	Pilot PilotID `cbor:"Pilot"`
	// Drain tells it to finish its tasks and leave.
	Drain bool `cbor:"Drain"`
	// Rest is how long from now the pilot is set aside or banned, and so takes no task.
	Rest time.Duration `cbor:"Rest"`
	// Suspicion, if set, limits Rest to the tasks of its users.
	Suspicion *Suspicion `cbor:"Suspicion,omitempty" level:"2"`
}

// Tail asks a pilot for what a running task has printed from Offset on. The pilot
// answers the queue itself, since nobody outside its site can reach it.
type Tail struct {
	Ticket string  `cbor:"Ticket"`
	Lease  LeaseID `cbor:"Lease"`
	Stderr bool    `cbor:"Stderr"`
	Offset int64   `cbor:"Offset"`
}

// TailAnswer answers the Tail with that ticket.
type TailAnswer struct {
	Ticket string  `cbor:"Ticket"`
	Log    LogPart `cbor:"Log"`
}

// LogPart is some of a running task's log.
type LogPart struct {
	// Attempt is zero if the task is not running.
	Attempt int    `json:"attempt"`
	Data    []byte `json:"data"`
	// Next is the offset to ask for next.
	Next int64 `json:"next"`
	// WaitsFor is what kept the task's command from starting when its pilot was asked, such as a container image.
	WaitsFor string `json:"waits_for,omitempty" level:"2"`
}

// PastLogEnd is an offset at which a pilot answers at once, with no text.
const PastLogEnd = 1 << 50

// Lease is the queue's permission to run a task once, as the master that has it sees it.
type Lease struct {
	ID       LeaseID `cbor:"1,keyasint"`
	Class    ClassID `cbor:"2,keyasint"`
	Task     Task    `cbor:"3,keyasint"`
	Attempt  int     `cbor:"4,keyasint"`
	Priority int     `cbor:"5,keyasint,omitempty"`
	// Turn orders users by fair share: the user whose lease has the lowest turn gets the next slot.
	Turn float64 `cbor:"6,keyasint,omitempty"`
	// Feeds says that other tasks wait for this one's files.
	Feeds bool `cbor:"7,keyasint,omitempty"`
	// Pilot is where it is known to have started.
	Pilot PilotID `cbor:"8,keyasint,omitempty"`
	// Inherited says that an earlier master may have started it unreported.
	Inherited bool `cbor:"9,keyasint,omitempty"`
	// Recalled asks for it back unless it has started. Revoked ends it in any case.
	Recalled bool `cbor:"10,keyasint,omitempty"`
	Revoked  bool `cbor:"11,keyasint,omitempty"`
	// Fault says why the task cannot run anywhere. The master reports it as Failed.
	Fault string `cbor:"12,keyasint,omitempty"`
	// Migrate asks for the running attempt to be evicted, to go on elsewhere.
	Migrate bool `cbor:"13,keyasint,omitempty"`
	// Avoid is a pilot not to give it to, if any other will do. For is one that it was cut for.
	Avoid PilotID `cbor:"14,keyasint,omitempty"`
	For   PilotID `cbor:"15,keyasint,omitempty"`
	// Items is the size of a chunk.
	Items int64 `cbor:"16,keyasint,omitempty"`
	// Backup says that another attempt of the task is running on Avoid.
	Backup bool `cbor:"17,keyasint,omitempty"`
}
