package submit

import (
	"maps"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// honoured are the commands that task reads.
var honoured = strings.Fields(`executable arguments shell environment getenv universe initialdir input output error
	should_transfer_files transfer_executable transfer_input_files public_input_files transfer_output_files transfer_output_remaps
	transfer_input transfer_output transfer_error preserve_relative_paths output_directory when_to_transfer_output
	request_cpus request_memory request_disk request_gpus requirements rank priority max_retries max_materialize
	allowed_execute_duration allowed_job_duration deferral_time container_image docker_image batch_name noop_job
	require_gpus gpus_minimum_capability gpus_maximum_capability gpus_minimum_memory gpus_minimum_runtime cuda_version
	jar_files java_vm_args machine_count success_exit_code checkpoint_exit_code transfer_checkpoint_files concurrency_limits`)

// harmless commands steer parts of HTCondor whose absence changes nothing here.
var harmless = strings.Fields(`notification notify_user email_attributes description max_idle copy_to_spool image_size
	job_lease_duration keep_claim_idle leave_in_queue log_xml dagman_log job_ad_information_attrs job_machine_attrs
	job_machine_attrs_history_length match_list_length skip_filechecks submit_event_notes submit_event_user_notes
	submit_event_notes_attrs ulog_execute_attrs max_job_retirement_time load_profile run_as_owner transfer_container
	container_is_common dont_encrypt_input_files dont_encrypt_output_files erase_output_and_error_on_restart
	next_job_start_delay deferral_prep_time stream_input buffer_size buffer_block_size want_remote_io`)

// ignored maps the commands that get a warning to what happens instead.
var ignored = byCommand(map[string]string{
	"log":                                    "no event log is written; gaggle tasks shows what happened",
	"stream_output stream_error":             "the file arrives when the task ends; gaggle logs -f follows it",
	"hold":                                   "tasks start at once; use gaggle hold",
	"accounting_group accounting_group_user": "work counts towards the user of your token",
	"nice_user":                              "use priority",
	"output_destination":                     "outputs come to the job's output folder",
	"on_exit_remove retry_until on_exit_hold on_exit_hold_reason on_exit_hold_subcode periodic_release": "a task that fails runs again only as max_retries allows",
	"periodic_hold periodic_hold_reason periodic_hold_subcode periodic_remove periodic_vacate":          "allowed_execute_duration sets a time limit",
	"retry_request_memory retry_request_memory_increase retry_request_memory_max retry_request_disk":    "every attempt gets the same resources",
	"concurrency_limits_expr": "write the names in concurrency_limits",
	"x509userproxy use_x509userproxy use_scitokens scitokens_file use_oauth_services": "no credential is sent with the task",
	"checkpoint_destination": "checkpoints go to the pool's storage",
	"encrypt_execute_directory encrypt_input_files encrypt_output_files":                                                                       "files are encrypted on the network but not on disk",
	"kill_sig remove_kill_sig hold_kill_sig kill_sig_timeout job_max_vacate_time want_graceful_removal":                                        "the pilot decides how a task is stopped",
	"docker_network_type docker_pull_policy docker_override_entrypoint container_target_dir container_service_names mount_under_scratch":       "the pilot decides how a container is run",
	"max_transfer_input_mb max_transfer_output_mb coresize stack_size deferral_window skip_if_dataflow manifest manifest_dir transfer_plugins": "it has no effect",
})

// refused maps the commands without which the result would be wrong to what to write instead.
var refused = byCommand(map[string]string{
	"cron_minute cron_hour cron_day_of_month cron_month cron_day_of_week": "submit the job from cron, or give one start in deferral_time",
	"remote_initialdir": "write should_transfer_files = NO and initialdir",
})

func byCommand(groups map[string]string) map[string]string {
	out := map[string]string{}
	for names, text := range groups {
		for name := range strings.FieldsSeq(names) {
			out[name] = text
		}
	}
	return out
}

var allCommands = slices.Concat(honoured, harmless, slices.Sorted(maps.Keys(ignored)), slices.Sorted(maps.Keys(refused)))

// aliases maps other spellings to commands. Most are the job attribute's name,
// such as RequestMemory, which is the command without its underscores.
var aliases = func() map[string]string {
	out := map[string]string{
		"args": "arguments", "env": "environment", "iwd": "initialdir", "initial_dir": "initialdir", "prio": "priority",
		"stdin": "input", "stdout": "output", "stderr": "error", "userlog": "log", "jobbatchname": "batch_name",
		"cmd": "executable", "request_cpu": "request_cpus", "request_gpu": "request_gpus",
		"gpusmincapability": "gpus_minimum_capability", "gpusmaxcapability": "gpus_maximum_capability",
		"gpusminmemory": "gpus_minimum_memory", "gpusminruntime": "gpus_minimum_runtime",
	}
	for _, name := range allCommands {
		out[strings.ReplaceAll(name, "_", "")] = name
	}
	for _, name := range allCommands {
		out[name] = name
	}
	return out
}()

// spellings lists, for each command, the keys that set it, the proper one first.
var spellings = func() map[string][]string {
	out := map[string][]string{}
	for _, name := range allCommands {
		out[name] = []string{name}
	}
	for _, alias := range slices.Sorted(maps.Keys(aliases)) {
		if name := aliases[alias]; name != alias {
			out[name] = append(out[name], alias)
		}
	}
	return out
}()

func isCommand(key string) bool { return aliases[key] != "" || strings.HasPrefix(key, "my.") }

// find returns the definition of a command, or nil. An alias is often just a
// user's macro, as in arguments = $(args), and then it does not count.
func (p *parser) find(command string) *macro {
	for i, key := range spellings[command] {
		if m := p.macros[key]; m != nil && (i == 0 || !p.mentioned(m)) {
			return m
		}
	}
	return nil
}

// mentioned says whether another definition refers to m.
func (p *parser) mentioned(m *macro) bool {
	if m.mentionsAt != len(p.defined) {
		reference := "$(" + strings.ToLower(m.name)
		m.mentionsAt = len(p.defined)
		m.mentioned = slices.ContainsFunc(p.defined, func(other *macro) bool {
			p.limit(m.at, 0, len(other.value))
			text := strings.ToLower(other.value)
			return strings.Contains(text, reference+")") || strings.Contains(text, reference+":")
		})
	}
	return m.mentioned
}

// value returns a command's expanded value, and where it was given. A queue
// statement's variable can set a command, as in queue arguments from FILE.
func (p *parser) value(command string) (string, source.Pos) {
	if text, ok := p.live[command]; ok {
		return text, p.result.Queue
	}
	m := p.find(command)
	if m == nil {
		return "", p.result.Queue
	}
	m.used = true
	p.limit(m.at, 0, len(m.value))
	return strings.TrimSpace(p.expand(m.value, m.at)), m.at
}

// name returns the value of a command that takes one name, which people often quote.
func (p *parser) name(command string) string {
	text, at := p.value(command)
	return unquote(p.atMatch(text, at))
}

func (p *parser) at(command string) source.Pos {
	if m := p.find(command); m != nil {
		return m.at
	}
	return p.result.Queue
}

func (p *parser) flag(command string, fallback bool) bool {
	text, at := p.value(command)
	value, ok := truth(text)
	if !ok {
		p.fail(at, "%s takes true or false, not %.40q", command, text)
	}
	if text == "" {
		return fallback
	}
	return value
}

// warnOfUnused names every definition that had no effect, or refuses it.
func (p *parser) warnOfUnused() {
	for _, m := range p.defined {
		if p.err != nil {
			return
		}
		command := aliases[canonical(m.name)]
		if m.queued {
			p.checkSupport(m, command)
		}
		needsNoUse := m.value == "" || ignored[command] != "" || slices.Contains(harmless, command)
		if !m.used && !needsNoUse && len(p.result.Tasks) > 0 {
			p.explainUnused(m, command)
		}
	}
}

// checkSupport refuses, or warns of, a command that gaggle knows but does not honour.
func (p *parser) checkSupport(m *macro, command string) {
	off := strings.EqualFold(m.value, "false") || m.value == ""
	if off && command != "on_exit_remove" { // which asks for something by being false
		return
	}
	if command == "log" && p.Node { // DAGMan's nodes have one only for DAGMan's sake
		return
	}
	if instead := refused[command]; instead != "" {
		p.fail(m.at, "%s is not supported: %s", m.name, instead)
	} else if instead := ignored[command]; instead != "" {
		p.session.Warnf(m.at, "%s is not honoured: %s", m.name, instead)
	}
}

// explainUnused says why a definition had no effect, unless the file itself replaced it.
func (p *parser) explainUnused(m *macro, command string) {
	key := canonical(m.name)
	latest := p.macros[key]
	switch {
	case !m.queued:
		if latest == m {
			p.session.Warnf(m.at, "%s has no effect, as no queue statement follows it", m.name)
		}
	case latest != m && m.fromDAG:
		if !latest.fromDAG {
			p.session.Warnf(m.at, "%s is overridden by %s: write VARS NODE APPEND to override that instead", m.name, latest.at)
		}
	case command != "":
		p.session.Warnf(m.at, "%s has no effect on this kind of job", m.name)
	case p.once(m.at, "unused"):
		hint := ""
		if nearest, edits := spelling.Nearest(key, allCommands); edits <= min(3, len(key)/4) {
			hint = ": did you mean " + nearest + "?"
		}
		p.session.Warnf(m.at, "%s is not a command that gaggle knows, and no $(%[1]s) uses it%s", m.name, hint)
	}
}
