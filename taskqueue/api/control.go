package api

import "time"

// Action is something done to the tasks of a Selection.
type Action string

// Each action passes over the tasks to which it does not apply.
const (
	Cancel      Action = "cancel"   // ends them, running or not
	Hold        Action = "hold"     // keeps those that have not started from starting
	Release     Action = "release"  // undoes Hold
	Retry       Action = "retry"    // runs failed and cancelled ones again, and what depends on them
	SetPriority Action = "priority" // gives them Control.Priority
	Migrate     Action = "migrate"  // evicts running ones, to go on elsewhere
	Accept      Action = "accept"   // makes the results of a job under review final
	Reject      Action = "reject"   // discards results under review, and what was made from them
)

// Control changes some tasks. Retry of named indexes reruns done tasks too.
type Control struct {
	Action Action `json:"action"`
	Selection
	Priority int `json:"priority,omitempty"`
}

// Steer is an admin's command to the pool: a drain, a ban, a pause or a user's weight.
type Steer struct {
	Action SteerAction `json:"action"`
	// Site or Pilot is what Drain, Ban and Unban apply to. The end of a pilot's id will do.
	Site  string  `json:"site,omitempty"`
	Pilot PilotID `json:"pilot,omitempty"`
	// Dispatch and Intake say what Pause and Resume apply to.
	Dispatch bool `json:"dispatch,omitempty"`
	Intake   bool `json:"intake,omitempty"`
	// Weigh sets the fair-share weight of User to Weight.
	User   string  `json:"user,omitempty"`
	Weight float64 `json:"weight,omitempty"`
}

// SteerAction is a kind of Steer.
type SteerAction string

// None of them stops a running task, except that Drain ends an attempt that has several nodes.
const (
	Drain  SteerAction = "drain" // the pilots finish their tasks and leave
	Ban    SteerAction = "ban"   // they get no tasks until Unban, which also ends being set aside
	Unban  SteerAction = "unban"
	Pause  SteerAction = "pause"
	Resume SteerAction = "resume"
	Weigh  SteerAction = "weigh"
)

// Changed says how many things a request changed.
type Changed struct {
	Count int `json:"count"`
}

// Submission is a job on its way to the queue.
type Submission struct {
	Job Job `json:"job"`
	// Key, if set, makes the queue ignore a later submission of this user's with the same key.
	Key string `json:"key,omitempty"`
	// Review keeps the job's results provisional until they are accepted or rejected.
	Review bool `json:"review,omitempty"`
}

// Submitted names the job that a submission made, or had made before.
type Submitted struct {
	ID     int64 `json:"id"`
	Repeat bool  `json:"repeat,omitempty"`
}

// Role is what a token may do.
type Role string

// The roles.
const (
	RoleAdmin Role = "admin"
	RoleUser  Role = "user"
	RolePilot Role = "pilot"
)

// Grant is what the queue knows of a token, apart from a hash of its secret.
type Grant struct {
	// Name identifies the token. The queue chooses it.
	Name string `json:"name"`
	Role Role   `json:"role"`
	// User owns the jobs and files that come in under the token.
	User string `json:"user,omitempty"`
	// Site is the only one that a pilot token serves; empty for any.
	Site    string    `json:"site,omitempty"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
}

// NewGrant asks for a token whose secret has the given hash, in hex.
type NewGrant struct {
	Grant
	SecretSHA256 string `json:"secret_sha256"`
}
