// Draws attempts over time, with a row for each pilot.
import { h } from "./dom.js";
import { card, dim, duration, empty, legend, link, number, pilotLink, plural, took, when } from "./parts.js";

const mostPilots = 40;
// A pilot's lanes share rowPixels, but each has between thinnest and thickest.
const rowPixels = 96, thinnest = 3, thickest = 14;

const tone = (attempt) => attempt.end ?? "running";

// packLanes gives each span, in the order of their starts, the first lane that is free. It returns the number of lanes.
function packLanes(spans) {
  const ends = [];
  for (const span of spans) {
    const free = ends.findIndex((end) => end <= span.from);
    span.lane = free < 0 ? ends.length : free;
    ends[span.lane] = span.to;
  }
  return ends.length;
}

function drawPilot(spans, start, end) {
  const lanes = packLanes(spans);
  const pixels = Math.max(thinnest, Math.min(thickest, Math.floor(rowPixels / lanes)));
  const percent = (time) => `${((100 * time) / (end - start)).toFixed(2)}%`;
  const { pilot, host } = spans[0].attempt;
  return [
    h("div", { class: "who" }, pilotLink(pilot), " ", dim(host)),
    h("div", { class: "lanes", style: { height: `${lanes * pixels}px` } }, spans.map(({ attempt, from, to, lane }) => h("a", {
      class: tone(attempt), href: link("task", { id: attempt.task }), tabindex: -1,
      title: `${attempt.task}, attempt ${attempt.attempt}: ${tone(attempt)}, ${took(attempt.started, attempt.finished)}`,
      style: { left: percent(from - start), width: percent(to - from), top: `${lane * pixels}px`, height: `${pixels - 1}px` },
    }))),
  ];
}

// timeline takes the server's answer, or {problem}.
export function timeline({ attempts = [], partial, problem }) {
  if (attempts.length === 0) return card("Timeline", null, empty(problem ?? "No task has started."));
  const now = Date.now();
  const spans = attempts.map((attempt) => {
    const from = Date.parse(attempt.started);
    return { attempt, from, to: Math.max(from, attempt.finished ? Date.parse(attempt.finished) : now) };
  });
  const start = spans[0].from, end = Math.max(start + 1, ...spans.map((span) => span.to));
  const byPilot = new Map();
  for (const span of spans) {
    if (!byPilot.has(span.attempt.pilot)) byPilot.set(span.attempt.pilot, []);
    byPilot.get(span.attempt.pilot).push(span);
  }
  const note = [
    partial && `the latest ${plural(attempts.length, "attempt")}`,
    byPilot.size > mostPilots && `the last ${mostPilots} of ${number(byPilot.size)} pilots`,
  ].filter(Boolean).join(", ");
  return card("Timeline", dim(note),
    h("div", { class: "scroll steps" }, h("div", { class: "timeline" },
      [...byPilot.values()].slice(-mostPilots).map((own) => drawPilot(own, start, end)))),
    h("div", { class: "timeline" }, h("div", { class: "axis dim" }, h("span", {}, when(start)), h("span", {}, `${duration((end - start) / 1000)} later`))),
    legend([...new Set(attempts.map(tone))].sort().map((name) => [name, name])));
}
