// The pieces that several pages share.
import { h } from "./dom.js";

export const states = ["done", "failed", "cancelled", "running", "held", "ready", "waiting"];

export const number = (n) => n.toLocaleString("en-US", { maximumFractionDigits: n < 10 ? 2 : n < 100 ? 1 : 0 });
export const plural = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const sum = (list, part = (x) => x) => list.reduce((total, item) => total + part(item), 0);
export const total = (counts) => sum(Object.values(counts));
export const text = (words) => h("span", { class: "text" }, words);
export const badge = (tone, label = tone) => h("span", { class: `badge ${tone}` }, label);
export const dim = (...words) => h("span", { class: "dim" }, words);
export const empty = (...words) => h("p", { class: "empty" }, words);
export const when = (time) => (time ? new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" }) : "");
export const took = (from, to) => (from ? duration(((to ? Date.parse(to) : Date.now()) - Date.parse(from)) / 1000) : "");

export function duration(seconds) {
  const s = Math.max(0, seconds), whole = Math.floor;
  if (s < 1) return `${whole(s * 1000)} ms`;
  if (s < 60) return `${number(s)} s`;
  if (s < 3600) return `${whole(s / 60)} min ${whole(s % 60)} s`;
  return s < 172800 ? `${whole(s / 3600)} h ${whole((s % 3600) / 60)} min` : `${number(whole(s / 86400))} days`;
}

export function bytes(n) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${number(n / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

// link is the address of a page of the dashboard.
export function link(page, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  return `#/${page}${given && "?"}${given}`;
}

export const taskLink = (id) => h("a", { href: link("task", { id }) }, id);
export const pilotLink = (id) => id && h("a", { href: link("pilot", { id }), title: id }, h("code", {}, id.slice(-8)));

// outputLink downloads a task's output, if any storage holds it.
export const outputLink = (task, file, label = file.name) => (file.folder || file.temp ? label
  : h("a", { href: `data/output?${new URLSearchParams({ id: task.id, name: file.name })}`, download: true, title: `Download ${file.name}` }, label));

const words = (list) => list.map((word) => (word === "" || /[\s"]/.test(word) ? JSON.stringify(word) : word)).join(" ");
export const varsText = (task) => Object.entries(task.vars ?? {}).map(([name, value]) => `${name}=${words([value])}`).join(" ");

// commandText shows a script as its author wrote it, without the shell that runs it.
export function commandText({ argv = [] }) {
  const isScript = argv.length === 3 && argv[0] === "/bin/sh" && argv[1] === "-c";
  return isScript ? argv[2].trim() : words(argv);
}

// clipped keeps to one short line, and shows more under the pointer.
export const clipped = (content) => h("code", { class: "clipped", title: content.slice(0, 2000) }, content.slice(0, 200));

// facts lists each [label, value] whose value is set.
export const facts = (list) => h("dl", {}, list.filter(([, value]) => value).map(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]));

export const card = (title, tools, ...body) => h("section", { class: "card" }, h("div", { class: "head" }, h("h2", {}, title), tools), body);

export const table = (headings, rows, otherwise) => (rows.length === 0 ? empty(otherwise) : h("div", { class: "scroll" }, h("table", {},
  h("thead", {}, h("tr", {}, headings.map((heading) => h("th", {}, heading)))),
  h("tbody", {}, rows.map((cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell))))))));

// stackedTable is a table whose last column goes below the others in a narrow window.
export const stackedTable = (...parts) => h("div", { class: "stacked" }, table(...parts));

const present = (counts) => states.filter((state) => counts[state] > 0);
export const countsText = (counts) => present(counts).map((state) => `${number(counts[state])} ${state}`).join(", ") || "no tasks";
export const legend = (items) => h("div", { class: "legend" }, items.map(([tone, label]) => h("span", { class: tone }, label)));

// Only tasks that have run, or do, fill a progress bar. The others are its empty part.
export const filling = ["done", "failed", "running"];
export const countsLegend = (counts) => legend(present(counts).map((state) => [filling.includes(state) ? state : "unfilled", `${number(counts[state])} ${state}`]));

// gauge fills a bar with each [tone, amount], out of a whole.
export const gauge = (parts, whole, label, kind = "") => h("div", { class: `bar ${kind}`, role: "img", title: label },
  parts.filter(([, amount]) => amount > 0).map(([tone, amount]) => h("i", { class: tone, style: { width: `${(100 * amount) / whole}%` } })));

export const bar = (counts) => gauge(filling.map((state) => [state, counts[state]]), total(counts), countsText(counts), "progress");

// Short tasks may end before the queue hears that they run, so a job is not stalled for a while after its count of done tasks has changed.
const stalledAfter = 5000, mostJobsTracked = 1000, lastProgress = new Map();

export function isStalled(job) {
  if (job.state !== "active") return false;
  const known = lastProgress.get(job.id) ?? { done: job.tasks.done, at: 0 };
  const progress = known.done === job.tasks.done ? known : { done: job.tasks.done, at: Date.now() };
  if (lastProgress.size > mostJobsTracked) lastProgress.clear();
  lastProgress.set(job.id, progress);
  return job.tasks.running === 0 && Date.now() - progress.at > stalledAfter;
}

export const jobBadge = (job) => (isStalled(job) ? badge("pending", "nothing running") : badge(job.state));

// These take a site or a pilot.
export const occupancy = (it) => gauge([["running", it.busy_cpus]], it.cpus, `${it.busy_cpus} of ${it.cpus} cores are busy`);
export const standing = (it) => [it.banned && badge("banned"), it.draining && badge("draining"), it.aside_until && badge("aside", `set aside until ${when(it.aside_until)}`)];
export const timeLeft = (pilot) => (pilot.ends ? duration((Date.parse(pilot.ends) - Date.now()) / 1000) : "no limit");

export const pager = (label, back, forward) => (back || forward) && h("div", { class: "buttons pager" }, dim(label),
  h("button", { class: "back", disabled: !back, onclick: back }, "Previous"), h("button", { class: "next", disabled: !forward, onclick: forward }, "Next"));

// searchable holds the search box and the place of a list that the server pages.
export function searchable(refresh, placeholder, search = "") {
  const query = { search, from: 0 };
  const go = (from) => () => { query.from = from; refresh(); };
  return {
    query,
    box: () => h("input", { type: "search", placeholder, "aria-label": placeholder, value: search, oninput: (event) => { query.search = event.target.value; go(0)(); } }),
    pager: (page) => pager(`${number(page.from + 1)} to ${number(page.from + page.rows.length)} of ${number(page.total)}`,
      page.from > 0 && go(Math.max(0, page.from - page.size)), page.from + page.size < page.total && go(page.from + page.size)),
  };
}

export const pauses = (queue) => h("div", { class: "notice held", hidden: !queue.dispatch_paused && !queue.intake_paused },
  "An operator has paused ", [queue.dispatch_paused && "the starting of tasks", queue.intake_paused && "the taking of jobs"].filter(Boolean).join(" and "), ".");
