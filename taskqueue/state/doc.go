// Package state is the queue's pure core: the replicated state machine, and the
// decisions that its leader takes.
//
// State changes only through Apply. The Leader reads it and proposes commands
// that name each lease and each verdict outright, and Apply checks them again. So
// the log holds decisions, not requests for them, and replays the same under any policy.
//
// # The parts
//
//	              masters' requests                       users' commands
//	                     |                                      |
//	Leader: on the Raft leader only                             |
//	  elections    who leads a site         election.go         |
//	  planner      which task goes where    plan.go             |
//	    limits     who gets a licence       plan_limits.go     |
//	  offers       what a master knows      offer.go           |
//	  judge        whose fault an end was   judge.go            |
//	    review     which pilots are broken  internal/health     |
//	                     | Schedule                             |
//	                     v                                      v
//	========================== the Raft log ==========================
//	                     |
//	State: on every replica
//	  siteTable    tenures and their pilots       site.go, tenure.go
//	  leaseTable   which tenure may run what      lease.go
//	  classIndex   the ready tasks, by class      class.go
//	  job          each task's phase and record   job.go, phase.go
//	    records    in memory, or in pages on disk   record_table.go, save.go
//	    depend     what each task waits for       internal/depend
//	    growth     tasks made while it runs       grow.go
//	  archive      small jobs that have ended       archive.go
//	  fairshare    what each user has used        internal/fairshare
//	  token        who may do what                internal/token
//	  garbage      files to delete                ../internal/garbage
//
// The files named view and why answer questions. Those named level1 hold the
// rules under which the first release wrote its log, and must keep their effect.
//
// # The path of one task
//
//  1. State.submit adds the job. Its rebuild counts what each task waits for, and a
//     task that waits for nothing becomes ready. That enters it in a bucket of its class.
//  2. Leader.answer offers the class to each master that syncs. The master asks its pilots
//     for bids, and its next sync says how many tasks of the class it wants.
//  3. Leader.plan takes the task from its bucket and puts a grant in a Schedule. Applied,
//     leaseTable.grant makes the lease. Leader.answer sends it to the master, with the
//     api.Task that job.expand builds through graph.Task.
//  4. The master reports the start. leaseTable.start marks the task as running.
//  5. The master reports the outcome. The judge adds a verdict to the same Schedule,
//     unless the default will do: to commit a success, and to run anything else again.
//  6. Applied, leaseTable.finish ends the lease, and a settlement commits the result, fails
//     the task or has it run again. job.complete readies the tasks that waited only for it.
package state
