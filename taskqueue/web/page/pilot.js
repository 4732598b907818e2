// One pilot: what it offers, and what it has run. A pilot that has left is known by its attempts only.
import { h } from "./dom.js";
import { badge, bytes, card, dim, duration, facts, link, number, occupancy, standing, table, taskLink, text, timeLeft, took, when } from "./parts.js";
import { ask } from "./server.js";
import { timeline } from "./timeline.js";

const mostRows = 50;

const liveFacts = (pilot) => [
  ["Batch job", pilot.batch_job], ["Process", pilot.pid], ["Version", pilot.version],
  ["Busy cores", `${number(pilot.busy_cpus)} of ${number(pilot.cpus)}`], ["Memory", bytes(pilot.memory_bytes)], ["Disk", bytes(pilot.disk_bytes)],
  ["GPUs", pilot.gpus], ["Joined", when(pilot.joined)], ["Time left", timeLeft(pilot)],
];

const attemptRow = (a) => [
  taskLink(a.task), a.attempt, badge(a.end ?? "running"), a.exit_code, when(a.started), took(a.started, a.finished),
  a.cpu_s && duration(a.cpu_s), a.peak_memory_bytes && bytes(a.peak_memory_bytes), text(a.reason),
];

export function pilotPage(query) {
  const id = query.get("id") ?? "";
  return async () => {
    const { live, timeline: history } = await ask("pilot", { id });
    const { site, host } = live ?? history.attempts.at(-1);
    const latest = history.attempts.slice(-mostRows).reverse();
    return [
      h("section", { class: "card", id: "pilot" },
        h("div", { class: "head" }, h("h1", {}, dim("Pilot "), id.slice(-8), " ", live ? [live.master && badge("master"), standing(live)] : badge("cancelled", "has left"))),
        live && occupancy(live),
        facts([["Id", h("code", {}, id)], ["Site", h("a", { href: link("pool", { search: site }) }, site)], ["Host", host], ...(live ? liveFacts(live) : [])])),
      timeline(history),
      card("Attempts", history.attempts.length > mostRows && dim(`the latest ${mostRows}`),
        table(["Task", "Attempt", "End", "Exit", "Started", "Time", "CPU", "Memory", "Reason"], latest.map(attemptRow), "It has run none of your tasks.")),
      live && card("Attributes", dim("as it joined"), facts(Object.entries(live.attributes ?? {}).map(([name, value]) => [name, h("code", {}, value)]))),
    ];
  };
}
