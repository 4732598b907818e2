// One job: its steps, what holds it up, and its tasks a page at a time.
import { h } from "./dom.js";
import { graph } from "./graph.js";
import {
  badge, bar, bytes, card, clipped, commandText, countsLegend, dim, duration, gauge, isStalled, jobBadge, link, number, outputLink, pager, pilotLink,
  plural, stackedTable, states, table, taskLink, text, took, total, varsText, when,
} from "./parts.js";
import { ask, controls } from "./server.js";
import { awaitedSites, problems, queuedPilots } from "./supply.js";
import { timeline } from "./timeline.js";

const mostRows = 12;

// use shows the most that an attempt has used against what its step asks for. Either may be unknown.
function use(peak, request, spell) {
  if (!peak) return request && dim(`asks for ${spell(request)}`);
  if (!request) return [spell(peak), dim(", none asked for")];
  const label = `${spell(peak)} of ${spell(request)}`;
  return [label, gauge([[peak > 1.1 * request ? "held" : "peer", Math.min(peak, request)]], request, label, "use")];
}

function stepRow(job, step) {
  const open = total(step.tasks) - step.tasks.done - step.tasks.failed - step.tasks.cancelled, moving = open > 0 && step.rate > 0;
  return [
    h("a", { href: link("job", { id: `${job.id}/${step.name}` }) }, step.name), bar(step.tasks),
    [
      step.items ? `${number(step.items_done ?? 0)} of ${number(step.items)} items` : `${number(step.tasks.done)} of ${number(total(step.tasks))}`,
      ["held", "cancelled"].map((state) => step.tasks[state] > 0 && dim(`, ${number(step.tasks[state])} ${state}`)),
    ],
    moving && (step.rate >= 1 ? `${number(step.rate)}/s` : `${number(step.rate * 3600)}/h`), moving && !step.growing && duration(open / step.rate),
    use(step.peak_memory_bytes, step.needs?.memory_bytes, bytes), use(step.peak_cpus, step.needs?.cpus ?? 1, number),
  ];
}

const failuresOf = (job) => job.steps.flatMap((step) => step.failures ?? []);

// findSamples returns, by id, the tasks that stand for the job's failures. It asks only for those that may have changed since known.
async function findSamples(job, known) {
  const found = await Promise.all(failuresOf(job).slice(0, mostRows).map(async (failure) => {
    const old = known.get(failure.sample);
    if (old?.count === failure.count && old.reason === failure.reason) return [failure.sample, old];
    const page = await ask("tasks", { id: failure.sample, state: "failed" }).catch(() => undefined);
    return [failure.sample, page && { ...failure, task: page.tasks[0] }];
  }));
  return new Map(found);
}

const sampleNote = (task) => task && h("div", { class: "dim" }, clipped([varsText(task), task.host && `on ${task.host}`].filter(Boolean).join(" ")));

function troubles(job, waits, samples) {
  const failures = failuresOf(job).map((f) => [badge("failed"), number(f.count), [taskLink(f.sample), sampleNote(samples.get(f.sample)?.task)], text(f.reason)]);
  const others = waits.filter((w) => w.state !== "failed" && w.state !== "running" && w.state !== "done")
    .map((w) => [badge(w.state), number(w.count), w.count > 0 ? taskLink(w.task) : "", text(w.detail)]);
  const rows = [...failures, ...others];
  return card("Why", rows.length > mostRows && dim(`the first ${mostRows}`),
    stackedTable(["State", "Tasks", "Such as", "Cause"], rows.slice(0, mostRows), "Nothing has failed, and nothing waits."));
}

function outputsCell(task) {
  const files = (task.outputs ?? []).filter((file) => !file.temp && !file.folder);
  return [
    files.length > 0 && outputLink(task, files[0], clipped(files[0].name.split("/").at(-1))),
    files.length > 1 && [" ", h("a", { href: link("task", { id: task.id }) }, "and more")],
  ];
}

const taskColumns = ["Task", "State", "Variables", "Command", "Attempts", "Exit", "Site", "Host", "Pilot", "Time", "Outputs", "Reason"];
const taskRow = (task) => [
  taskLink(task.id), badge(task.state), clipped(varsText(task)), clipped(commandText(task)), task.attempts, task.exit_code,
  task.site, task.host, pilotLink(task.pilot), took(task.started, task.finished), outputsCell(task), text(task.reason),
];

// stallNotice says why a job runs nothing. A wait for other tasks is never the first cause.
function stallNotice(job, waits) {
  const wait = isStalled(job) && waits.find((w) => w.state === "ready" || w.state === "held");
  return h("p", { class: "notice held", id: "stalled", hidden: !wait }, wait && ["Nothing runs. ", taskLink(wait.task), ": ", h("bdi", {}, wait.detail)]);
}

export function jobPage(query, refresh) {
  const id = query.get("id") ?? "", state = query.get("state") ?? "";
  const [jobID, stepName, range] = id.split("/");
  const cursors = [0];
  let samples = new Map();
  const go = (change) => { location.hash = link("job", { id, state, ...change }); };
  const choose = (event) => go({ id: [jobID, event.target.value.trim()].filter(Boolean).join("/") });

  return async () => {
    // A mistyped range must leave the page there to correct it.
    const [job, page, waits, history] = await Promise.all([
      ask("job", { id: jobID }),
      ask("tasks", { id, state, cursor: cursors.at(-1) }).catch((error) => ({ tasks: [], problem: error.message })),
      ask("why", { id }).catch(() => []),
      ask("timeline", { id: jobID }).catch((error) => ({ problem: error.message })),
    ]);
    samples = await findSamples(job, samples);
    const sites = awaitedSites(job.sites ?? [], waits);
    const step = job.steps.find((s) => s.name === stepName);
    const counts = range ? undefined : stepName ? step?.tasks : job.tasks;
    const hrefOf = (s) => link("job", { id: s === step ? jobID : `${jobID}/${s.name}`, state });
    return [
      h("section", { class: "card", id: "job" },
        h("div", { class: "head" },
          h("div", {}, h("h1", {}, dim(`Job ${job.id} `), h("bdi", {}, job.name), " ", jobBadge(job), job.review && badge(job.review, `review ${job.review}`)),
            dim(`${job.owner}, submitted ${when(job.submitted)}, ${job.finished ? "took" : "active for"} ${took(job.submitted, job.finished)}. `),
            h("a", { id: "define", href: link("definition", { id: step ? `${jobID}/${step.name}` : jobID }) }, step ? `Definition of ${step.name}` : "Definition")),
          controls(jobID, job.tasks, refresh)),
        bar(job.tasks), countsLegend(job.tasks), stallNotice(job, waits)),
      problems(sites),
      queuedPilots(sites),
      card("Steps", job.step_count > job.steps.length && dim(`${job.steps.length} of ${plural(job.step_count, "step")}, failed and running ones first`),
        h("div", { class: "scroll steps" }, graph(job.steps, hrefOf, stepName)),
        h("div", { class: "scroll steps" }, table(["Step", "Progress", "Done", "Rate", "Time left", "Peak memory", "Peak cores"], job.steps.map((s) => stepRow(job, s))))),
      troubles(job, waits, samples),
      timeline(history),
      h("div", { id: "tasks" }, card(stepName ? `Tasks of ${id}` : "Tasks", [
        h("input", { id: "range", "aria-label": "Step or range", placeholder: "STEP or STEP/10..20", value: id.slice(jobID.length + 1), onchange: choose }),
        h("select", { id: "state", "aria-label": "State", onchange: (event) => go({ state: event.target.value }) },
          ["", ...states].map((s) => h("option", { value: s, selected: s === state }, s || "any state"))),
        stepName && controls(id, counts, refresh),
      ],
      table(taskColumns, page.tasks.map(taskRow), page.problem ?? "No such tasks."),
      pager(`Page ${cursors.length}`, cursors.length > 1 && (() => { cursors.pop(); refresh(); }),
        page.next > 0 && (() => { if (cursors.at(-1) !== page.next) cursors.push(page.next); refresh(); })))),
    ];
  };
}
