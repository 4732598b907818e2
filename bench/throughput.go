package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

func repeated(tasks int, argv ...string) string {
	return fmt.Sprintf("for: {i: 1..%d}\nrun: [%s]\n", tasks, strings.Join(argv, ", "))
}

// gaggle times a job on a fresh pool. prepare, if set, runs before the pilots start.
func gaggle(b *bench, name string, replicas, pilots int, jobFile string, prepare func(*pool)) system {
	return system{name, func() time.Duration {
		p := b.newPool(replicas)
		if prepare != nil {
			prepare(p)
		}
		p.addPilots(pilots)
		settle()
		return p.timeJob(jobFile)
	}}
}

func trueTasks(b *bench) {
	const slots, command = 8, "/bin/true"
	tasks := scaled(5000)
	job := repeated(tasks, command)
	// The tasks behind are runnable, so the pool is at full speed on them when the job comes.
	backlog := func(p *pool) { p.submit(repeated(1_000_000, command) + "priority: -1\n") }
	b.compare(tasks,
		xargs(b, tasks, slots, command),
		gaggle(b, "gaggle", 1, slots, job, nil),
		gaggle(b, "gaggle, 3 replicas", 3, slots, job, nil),
		gaggle(b, "gaggle, 1,000,000 queued behind", 1, slots, job, backlog),
		workQueue(b, tasks, slots, command),
		dask(b, tasks, slots, command))
}

func sleepTasks(b *bench) {
	const slots = 64
	tasks := scaled(640)
	job := repeated(tasks, "sleep", "1")
	b.compare(tasks,
		xargs(b, tasks, slots, "sleep", "1"),
		gaggle(b, "gaggle", 1, slots, job, nil),
		gaggle(b, "gaggle, 100 ms to the queue", 1, slots, job, func(p *pool) { p.delayPilots(100 * time.Millisecond) }),
		workQueue(b, tasks, slots, "sleep", "1"),
		dask(b, tasks, slots, "sleep", "1"))
}

const produce, consume = "head -c 10000000 /dev/urandom", "md5sum"

func producersAndConsumers(pairs int) string {
	return fmt.Sprintf(`steps:
  produce:
    for: {i: 1..%d}
    run: %s > data-$i
    temp: [data-$i]
  consume:
    for: {i: 1..%[1]d}
    run: %[3]s < data-$i > sum-$i
    inputs: [data-$i]
    outputs: [sum-$i]
`, pairs, produce, consume)
}

func fileTasks(b *bench) {
	const slots = 8
	pairs := scaled(100)
	args := []string{strconv.Itoa(pairs), strconv.Itoa(slots), produce, consume}
	b.compare(2*pairs,
		system{"xargs", func() time.Duration {
			each := fmt.Sprintf("seq %d | xargs -P %d -I @ sh -c ", pairs, slots)
			_, took := b.run(b.tempDir(), "sh", "-ec", each+"'"+produce+" > data-@'; "+each+"'"+consume+" < data-@ > sum-@'")
			return took
		}},
		gaggle(b, "gaggle", 1, slots, producersAndConsumers(pairs), nil),
		peer(b, "Makeflow", "work_queue", workQueuePackages, append([]string{"makeflow"}, args...)...),
		peer(b, "Dask", "distributed", "python3-distributed", append([]string{"dask-files"}, args...)...))
}
