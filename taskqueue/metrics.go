package taskqueue

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// metrics serves this replica's view in Prometheus's format. It names no user and no job.
func (s *server) metrics(c *call) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		prometheus.CollectorFunc(s.collect),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(c.writer, c.request)
	return nil
}

func (s *server) collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType) func(name, help string, value float64, label ...string) {
		return func(name, help string, value float64, label ...string) {
			half := len(label) / 2 // none, or a name and a value
			out <- prometheus.MustNewConstMetric(prometheus.NewDesc("gaggle_"+name, help, label[:half], nil), kind, value, label[half:]...)
		}
	}
	gauge := emit(prometheus.GaugeValue)
	counter := emit(prometheus.CounterValue)

	raft := s.replica.Status()
	files := s.files.Stats()
	gauge("leader", "1 on the leader.", oneIf(s.scheduler.Load() != nil))
	gauge("ready", "1 if this replica leads or follows a leader closely.", oneIf(s.replica.Ready() == nil))
	gauge("disk_full", "1 while the log cannot be written.", oneIf(raft.DiskFull))
	gauge("raft_term", "Raft's term.", float64(raft.Term))
	gauge("raft_applied_index", "The last log entry applied.", float64(raft.AppliedIndex))
	gauge("raft_log_bytes", "The size of the log.", float64(raft.LogBytes))
	gauge("raft_snapshot_bytes", "The size of the last snapshot.", float64(raft.SnapshotBytes))
	gauge("store_free_bytes", "Room left for stored files.", float64(files.FreeBytes))
	counter("store_written_bytes_total", "Bytes written to the file store.", float64(files.StoredBytes))
	counter("store_damaged_files_total", "Stored copies found not to match their CID.", float64(files.Damaged))
	counter("pilot_requests_total", "Joins and syncs served.", float64(s.requests.Load()))

	var jobs []api.JobStatus
	var sites []api.SiteStatus
	s.machine.read(func(st *state.State) {
		jobs = st.Jobs("")
		sites = st.Sites()
	})
	jobStates := map[api.JobState]int{api.JobActive: 0, api.JobDone: 0, api.JobFailed: 0, api.JobCancelled: 0}
	taskStates := map[api.TaskState]int{}
	for state := range (api.Counts{}).All() {
		taskStates[state] = 0 // so that every state appears
	}
	var reads api.Reads
	for _, job := range jobs {
		jobStates[job.State]++
		reads.Add(job.Reads)
		for state, n := range job.Tasks.All() {
			taskStates[state] += n
		}
	}
	for state, n := range jobStates {
		gauge("jobs", "Jobs that are not purged.", float64(n), "state", string(state))
	}
	for state, n := range taskStates {
		gauge("tasks", "Tasks of jobs that are not purged.", float64(n), "state", string(state))
	}
	for source, n := range map[string]int64{"local": reads.Local, "peer": reads.Peer, "storage": reads.Storage} {
		gauge("input_reads", "Input files staged for jobs that are not purged.", float64(n), "source", source)
	}
	for _, site := range sites {
		gauge("site_pilots", "Live pilots.", float64(site.Pilots), "site", site.Name)
		gauge("site_cpus", "Cores of live pilots.", float64(site.Cpus), "site", site.Name)
		gauge("site_running_tasks", "Tasks running.", float64(site.Running), "site", site.Name)
		gauge("site_masters", "Masters; more than one while the site is split.", float64(len(site.Masters)), "site", site.Name)
	}
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
