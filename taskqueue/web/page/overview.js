// The first page: how the pool is doing, and its jobs.
import { h } from "./dom.js";
import { badge, bar, card, dim, jobBadge, link, number, pauses, plural, searchable, sum, table, text, took, total, when } from "./parts.js";
import { plot } from "./plot.js";
import { ask } from "./server.js";
import { problems } from "./supply.js";

const tile = (label, value, note) => h("div", { class: "card" }, dim(label), h("b", {}, number(value)), dim(note));
const percent = (part, whole) => `${Math.round((100 * part) / whole)}%`;

function plots(samples, sites) {
  const recent = samples.slice(-5), cpus = sum(sites, (s) => s.cpus);
  const hits = sum(samples, (s) => s.reads.local + s.reads.peer), reads = hits + sum(samples, (s) => s.reads.storage);
  const rate = (tone, label, count) => ({ tone, label, value: (s) => count(s) / s.seconds });
  return h("div", { class: "columns" },
    plot("Slot occupancy", cpus ? `${percent(sum(sites, (s) => s.busy_cpus), cpus)} of ${plural(cpus, "core")}` : "no cores", samples, [
      { tone: "running", label: "busy cores", value: (s) => s.busy_cpus },
      { tone: "capacity", label: "idle", value: (s) => Math.max(0, s.cpus - s.busy_cpus) },
    ]),
    plot("Throughput", `${number(sum(recent, (s) => s.done) / (sum(recent, (s) => s.seconds) || 1))} tasks/s`, samples,
      [rate("done", "done/s", (s) => s.done), rate("failed", "failed/s", (s) => s.failed)]),
    plot("Cache hits", reads ? `${percent(hits, reads)} of ${plural(reads, "read")}` : "no reads yet", samples,
      [rate("local", "local/s", (s) => s.reads.local), rate("peer", "from peers/s", (s) => s.reads.peer), rate("storage", "from storage/s", (s) => s.reads.storage)]));
}

function jobRow(job) {
  const href = link("job", { id: job.id });
  return [
    h("a", { href }, job.id), h("a", { href }, text(job.name || "(no name)")), job.owner,
    [jobBadge(job), job.review === "pending" && badge("pending", "in review")], bar(job.tasks),
    `${number(job.tasks.done)} of ${number(total(job.tasks))}`, number(job.tasks.running), number(job.tasks.failed), when(job.submitted), took(job.submitted, job.finished),
  ];
}

export function overviewPage(_, refresh) {
  const list = searchable(refresh, "Name, owner or state");
  return async () => {
    const { jobs, tasks, sites, queue, samples } = await ask("overview", list.query);
    const n = (state) => tasks[state] ?? 0;
    const queued = sum(sites, (s) => s.queued_pilots);
    return [
      pauses(queue),
      problems(sites),
      h("div", { class: "tiles" },
        tile("Running", n("running"), "tasks"),
        tile("Queued", n("ready") + n("waiting") + n("held"), `${number(n("held"))} held`),
        tile("Done", n("done"), "tasks"),
        tile("Failed", n("failed"), `${number(n("cancelled"))} cancelled`),
        tile("Pilots", sum(sites, (s) => s.pilots), `at ${plural(sites.filter((s) => s.pilots > 0).length, "site")}${queued ? `, ${number(queued)} queued` : ""}`),
        tile("Replicas up", queue.replicas.filter((r) => r.reachable).length, `of ${queue.replicas.length}`)),
      plots(samples, sites),
      card("Jobs", list.box(),
        table(["Job", "Name", "Owner", "State", "Progress", "Done", "Running", "Failed", "Submitted", "Time"], jobs.rows.map(jobRow),
          list.query.search ? "No job matches." : ["No jobs yet. Try ", h("code", {}, "gaggle submit --for n=1..10 -- echo hello")]),
        list.pager(jobs)),
    ];
  };
}
