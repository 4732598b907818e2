package site

import (
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Message passes between the pilots of a site. At most one of its pointers is
// set, and nobody changes it once it is sent.
//
// A worker and its master talk in a session: a Hello that states all the worker
// has, then numbered Updates and Orders that state changes. Nothing is ever sent
// again. Whoever sees a number skipped has the session start over, so a lost
// message is mended in the same way as a lost master.
type Message struct {
	// Epoch is that of the master that the message is to, from or about.
	Epoch api.Epoch `cbor:"1,keyasint"`
	// Session is the number that the worker gave the session. Seq counts its messages in each direction from 1.
	Session int64  `cbor:"2,keyasint,omitempty"`
	Seq     int64  `cbor:"3,keyasint,omitempty"`
	Signal  Signal `cbor:"4,keyasint,omitempty"`

	Hello  *Hello  `cbor:"5,keyasint,omitempty"`
	Update *Update `cbor:"6,keyasint,omitempty"`
	Orders *Orders `cbor:"7,keyasint,omitempty"`
	Cast   *Cast   `cbor:"8,keyasint,omitempty"`
	Echo   *Echo   `cbor:"9,keyasint,omitempty"`
	// Next goes with notMaster: the master that the sender follows, if any.
	Next *api.Contact `cbor:"10,keyasint,omitempty"`
	// Call and Reply pass between the pilots of a gang. They belong to no session or epoch.
	Call  *GangCall  `cbor:"11,keyasint,omitempty"`
	Reply *GangReply `cbor:"12,keyasint,omitempty"`
}

// GangCall goes from the first pilot of a gang to a partner, and is repeated until the gang ends.
type GangCall struct {
	Lease api.LeaseID `cbor:"1,keyasint"`
	// Reserve, if set, asks the partner to join the gang, for a task of that class.
	Reserve *api.Class `cbor:"2,keyasint,omitempty"`
	// Release says that the task's processes have ended.
	Release bool `cbor:"3,keyasint,omitempty"`
}

// GangReply answers a GangCall. A partner that leaves its gang sends one unasked.
type GangReply struct {
	Lease api.LeaseID `cbor:"1,keyasint"`
	// Node answers Reserve, and Released answers Release.
	Node     *Node `cbor:"2,keyasint,omitempty"`
	Released bool  `cbor:"3,keyasint,omitempty"`
	// Refusal, if set, says why the partner is not in the gang.
	Refusal string `cbor:"4,keyasint,omitempty"`
	// Walltime goes with the Refusal of a partner that is leaving, and is all the time that it had for tasks.
	Walltime time.Duration `cbor:"5,keyasint,omitempty"`
}

// Node describes one pilot of a gang to the task.
type Node struct {
	Host string `cbor:"1,keyasint"`
	// BatchName is the batch system's name for the host, if it has its own.
	BatchName string `cbor:"2,keyasint,omitempty"`
	Cpus      int    `cbor:"3,keyasint"`
}

// Signal is a message with no content.
type Signal uint8

const (
	startOver  Signal = iota + 1 // the session is broken: say Hello again
	notMaster                    // the sender does not lead Epoch
	probe                        // a younger master asks whether it can reach this one
	probeReply                   // it can
	connect                      // asks for nothing: it opens the connection that broadcasts will take
)

// Hello opens a session.
type Hello struct {
	Pilot api.Pilot  `cbor:"Pilot"`
	Runs  []RunState `cbor:"Runs"`
	// Outcomes are those not known to be committed.
	Outcomes []api.Outcome `cbor:"Outcomes"`
	// Reserved says that the worker is a partner.
	Reserved bool `cbor:"Reserved,omitempty"`
}

// RunState is an attempt that a worker has begun and not finished.
type RunState struct {
	Lease  api.LeaseID     `cbor:"Lease"`
	Needs  api.Needs       `cbor:"Needs"`
	Exited bool            `cbor:"Exited"` // it is only storing its outputs
	Saved  *api.Checkpoint `cbor:"Saved"`
	GPUs   matcher.GPUSet  `cbor:"GPUs,omitempty"`
	// Gang is set for a task with nodes. Needs then holds all that the pilot has.
	Gang *api.Gang `cbor:"Gang,omitempty"`
}

// Update is a worker's news.
type Update struct {
	Ping     bool          `cbor:"1,keyasint,omitempty"` // asks for Orders, even empty ones
	Exited   []api.LeaseID `cbor:"2,keyasint,omitempty"`
	Outcomes []api.Outcome `cbor:"3,keyasint,omitempty"`
	Answers  []Answer      `cbor:"4,keyasint,omitempty"`
	// Bids have changed, and Revision counts such changes.
	Bids     []ClassBid       `cbor:"5,keyasint,omitempty"`
	Revision int64            `cbor:"6,keyasint,omitempty"`
	Leaving  bool             `cbor:"7,keyasint,omitempty"` // it is stopping its tasks
	Bye      bool             `cbor:"8,keyasint,omitempty"` // it has nothing left, and asks to be dismissed
	Saved    []api.Checkpoint `cbor:"9,keyasint,omitempty"`
	// Reserved, if set, says whether the worker is a partner from now on.
	Reserved *bool `cbor:"20,keyasint,omitempty"`
	// Blocked lists the runs that cannot start for now.
	Blocked []api.LeaseID `cbor:"23,keyasint,omitempty"`
}

func (u *Update) isEmpty() bool {
	if u.Reserved != nil {
		return false
	}
	if u.Ping || u.Leaving || u.Bye {
		return false
	}
	return len(u.Exited)+len(u.Outcomes)+len(u.Answers)+len(u.Bids)+len(u.Saved)+len(u.Blocked) == 0
}

// Orders are a master's word to one worker.
type Orders struct {
	Run []Assignment `cbor:"1,keyasint,omitempty"`
	Ask []Question   `cbor:"2,keyasint,omitempty"`
	// Stop lists tasks whose leases are revoked.
	Stop []api.LeaseID `cbor:"3,keyasint,omitempty"`
	// Forget lists outcomes that the queue has dealt with.
	Forget []api.LeaseID `cbor:"4,keyasint,omitempty"`
	// Classes come with a session's first orders. Later ones are broadcast.
	Classes []NumberedClass `cbor:"5,keyasint,omitempty"`
	// Deputy says that the worker is to watch the master closely, in order to succeed it.
	Deputy bool `cbor:"6,keyasint,omitempty"`
	// Cut says that the master is cut off: it cannot reach the queue.
	Cut bool `cbor:"7,keyasint,omitempty"`
	// Standing says whether the queue drains the worker or has set it aside.
	Standing *api.Standing `cbor:"8,keyasint,omitempty"`
	// Dismiss answers Bye: the worker's process may end.
	Dismiss bool `cbor:"9,keyasint,omitempty"`
	// Move lists tasks to migrate: they are evicted, to go on at another pilot.
	Move  []api.LeaseID `cbor:"10,keyasint,omitempty"`
	Tails []api.Tail    `cbor:"11,keyasint,omitempty"`
	// Members comes with a session's first orders, and counts the site's pilots.
	Members int `cbor:"12,keyasint,omitempty"`
	// Parent is the pilot that broadcasts will come by from now on, if not the master.
	Parent *dht.Peer `cbor:"13,keyasint,omitempty"`
	// Idle says that the site has no task, so that its deputies hear from the master less often.
	Idle bool `cbor:"14,keyasint,omitempty"`
	// Replicas lists the queue's members, of which an idle worker would not hear otherwise.
	Replicas []string `cbor:"15,keyasint,omitempty"`
	// Stay says that the worker is not to leave for being idle.
	Stay bool `cbor:"20,keyasint,omitempty"`
	// GiveUp lists tasks to migrate if they are still blocked.
	GiveUp []api.LeaseID `cbor:"23,keyasint,omitempty"`
}

// NumberedClass is a class with a number that its master never uses again.
type NumberedClass struct {
	Number int       `cbor:"Number"`
	Class  api.Class `cbor:"Class"`
}

// ClassBid is a bid on the class of that number.
type ClassBid struct {
	_     struct{} `cbor:",toarray"`
	Class int
	Bid   matcher.Bid
}

// Assignment tells a worker to run a task.
type Assignment struct {
	Lease   api.LeaseID `cbor:"1,keyasint"`
	Class   int         `cbor:"2,keyasint"`
	Attempt int         `cbor:"3,keyasint"`
	Task    api.Task    `cbor:"4,keyasint"`
	// Producers are the pilots at this site that made some of its inputs.
	Producers []dht.Peer `cbor:"5,keyasint,omitempty"`
	// Feeds says that other tasks wait for its files.
	Feeds bool `cbor:"6,keyasint,omitempty"`
	// GPUs are the devices that the task is to use.
	GPUs matcher.GPUSet `cbor:"16,keyasint,omitempty"`
	// Partners are the other pilots of the task's gang, and GangCpus counts the cores of the whole gang.
	Partners []dht.Peer `cbor:"20,keyasint,omitempty"`
	GangCpus int        `cbor:"21,keyasint,omitempty"`
}

// Question asks a worker that may hold some of a task's inputs for its bid on that task.
type Question struct {
	Lease api.LeaseID `cbor:"Lease"`
	Class int         `cbor:"Class"`
	Keys  []string    `cbor:"Keys"`
	// Fetch, if set, has it bring the inputs of that task into its cache, and bid as if it had.
	Fetch *api.Task `cbor:"Fetch,omitempty"`
}

// Answer answers a Question. Bid counts only if the worker Holds any of the files.
type Answer struct {
	Lease api.LeaseID `cbor:"Lease"`
	Holds bool        `cbor:"Holds"`
	Bid   matcher.Bid `cbor:"Bid"`
}

// Cast is a broadcast on its way down the tree.
type Cast struct {
	// Round numbers the master's broadcasts, and Try counts the times that it has sent this one.
	Round int `cbor:"Round"`
	Try   int `cbor:"Try"`
	// Region lists the pilots to which the receiver must pass it on.
	Region []dht.Peer `cbor:"Region"`
	// Master, if set, calls the pilots that followed the tenures in Replaces.
	// Such a cast has no echo.
	Master   *api.Contact `cbor:"Master"`
	Replaces []api.Epoch  `cbor:"Replaces"`
	// Classes are new, and ask for bids. Retired lists, in order, the numbers of classes to forget.
	Classes []NumberedClass `cbor:"Classes"`
	Retired []int           `cbor:"Retired"`
}

// Echo carries a region's bids up the tree.
type Echo struct {
	Round   int      `cbor:"Round"`
	Try     int      `cbor:"Try"`
	Ballots []Ballot `cbor:"Ballots"`
}

// Ballot is one pilot's bids on the classes of a Cast, in their order. It has
// nothing to do with elections. Session and Revision are the worker's at the time,
// so that the master can tell bids that a later message has overtaken.
type Ballot struct {
	_        struct{} `cbor:",toarray"`
	Pilot    api.PilotID
	Session  int64
	Revision int64
	Bids     []matcher.Bid
}

// FileKey is the name under which a site caches an input. A URL's includes the
// job, so that a later job never gets what the URL held before.
func FileKey(job int64, input *api.TaskInput) string {
	if input.URL == "" {
		return input.CID
	}
	return strconv.FormatInt(job, 10) + " " + input.URL
}

// inputKeys returns the keys of a task's first files, up to limit.
func inputKeys(task *api.Task, limit int) (keys []string) {
	for i := range task.Inputs[:min(limit, len(task.Inputs))] {
		if key := FileKey(task.ID.Job, &task.Inputs[i]); key != "" {
			keys = append(keys, key)
		}
	}
	return keys
}
