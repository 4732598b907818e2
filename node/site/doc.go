// Package site is a pilot's pure core: its worker, its part in elections and
// broadcasts, and the master that it may become.
//
// The caller passes in any number of events, then calls Flush and carries out the
// actions that it returns. It calls Flush again no later than Actions.Wake.
// Messages may be lost, repeated or reordered.
//
// # The parts
//
// Every [Pilot] has the parts on the left. One pilot of a site also has a master,
// which treats that pilot's own worker like any other.
//
//	               the queue                          the queue
//	                   ^ Join                             ^ Sync
//	 Pilot             |                  master          |
//	+------------------+--+              +----------------+------------------------+
//	| search: finds a     |              | uplink: what to report, and when        |
//	|   master, or stands | Hello,       +-----------------------------------------+
//	|   for election      | Update       | roster: members, deputies, the tree     |
//	| session: numbers    | -----------> | leaseTable: each lease's stage. It asks |
//	|   the messages      | <----------- |   locality: who has the inputs?         |
//	| worker: bids, runs  | Orders       |   reservations: keep the slot free?     |
//	|   tasks             |              |   migration: is another pilot better?   |
//	| departure: leaves   |              |   inheritance: who runs it already?     |
//	|   in good order     | Cast         |   matcher.Board: which task goes where? |
//	| relays: pass casts  | <----------- +-----------------------------------------+
//	|   down, bids up     | -----------> | broadcasts: rounds, until all answer    |
//	+---------------------+ Echo         | classTable: classes, chunk rates        |
//	                                     +-----------------------------------------+
//
// Each part of the master owns its lists. All share a tenure, which holds the roster,
// the board and the uplink. The master itself only hands out events: those of workers
// in members.go and those of the queue in sync.go. It ends its tenure in resign.go.
//
// A task with nodes takes a gang of whole pilots. The master chooses and counts them
// (gang_master.go). They watch one another, so that the gang outlasts any master: the
// first runs the task (gang.go), and its partners run nothing (partner.go).
//
// # One task
//
//  1. A sync's answer names the task's class. The classTable numbers it, and broadcasts
//     sends it down the tree in a [Cast]. The workers' bids come back in an [Echo], and go on the board.
//  2. The next sync wants tasks of that class (master.wants), and its answer brings a lease.
//     The leaseTable puts it on the board. If it has inputs, locality keeps it for their holders for a moment.
//  3. The board picks a worker (leaseTable.assign), which gets an [Assignment] in its [Orders].
//     The worker checks its bid again (worker.accept), and Flush returns a [Run].
//  4. The caller runs the task, and calls [Pilot.Exited] and [Pilot.Finished]. An [Update]
//     takes the outcome to the master, which frees the slot and hands the outcome to the uplink (leaseTable.end).
//  5. A sync reports the outcome, and the queue logs it before it answers. Only then
//     do the master and the worker forget it (leaseTable.acknowledged).
//
// testdata/one_task.txt shows these steps message by message. The files beside it
// show an election, a split and merge, and other failures in the same way.
package site
