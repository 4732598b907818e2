// Draws a job's steps from left to right, each after those that it waits for.
import { svg } from "./dom.js";
import { countsText, filling, number, total } from "./parts.js";

const box = { width: 184, height: 60 }, gap = { x: 56, y: 16 }, pad = 12, longestName = 20;

function layOut(steps) {
  const byName = new Map(steps.map((step) => [step.name, { step }])), heights = [];
  const place = (node) => {
    if (!node.before) {
      node.before = (node.step.after ?? []).map((name) => byName.get(name)).filter(Boolean);
      node.column = Math.max(-1, ...node.before.map((other) => place(other).column ?? -1)) + 1;
      const row = heights[node.column] ?? 0;
      heights[node.column] = row + 1;
      Object.assign(node, { x: 1 + node.column * (box.width + gap.x), y: 1 + row * (box.height + gap.y) });
    }
    return node;
  };
  return [...byName.values()].map(place);
}

function edge(from, to) {
  const x = from.x + box.width, y = from.y + box.height / 2, end = to.y + box.height / 2, turn = to.x - gap.x / 2;
  // An edge that passes over a column runs in the gap below its row, lest it seem to join the boxes there.
  const lane = from.y + box.height + gap.y / 2, out = x + gap.x / 2;
  const course = to.column - from.column > 1
    ? `C${out},${y} ${out},${lane} ${x + gap.x},${lane}H${to.x - gap.x}C${turn},${lane} ${turn},${end} ${to.x},${end}`
    : `C${turn},${y} ${turn},${end} ${to.x},${end}`;
  return svg("path", { d: `M${x},${y}${course}m-6,-4l6,4l-6,4` });
}

function drawStep({ step, x, y }, href, chosen) {
  const all = total(step.tasks);
  let at = pad;
  const parts = filling.filter((state) => step.tasks[state] > 0).map((state) => {
    const width = ((box.width - 2 * pad) * step.tasks[state]) / all;
    at += width;
    return svg("rect", { class: `part ${state}`, x: at - width, y: 46, width, height: 6 });
  });
  return svg("a", { href, class: chosen && "chosen" }, svg("g", { transform: `translate(${x},${y})` },
    svg("title", {}, `${step.name}: ${countsText(step.tasks)}`),
    svg("rect", { class: "box", ...box, rx: 8 }),
    svg("text", { class: "name", x: pad, y: 21 }, step.name.length > longestName ? `${step.name.slice(0, longestName - 1)}…` : step.name),
    svg("text", { x: pad, y: 38 }, `${number(step.tasks.done)} of ${number(all)}${step.growing ? " so far" : " done"}`),
    svg("rect", { class: "track", x: pad, y: 46, width: box.width - 2 * pad, height: 6 }),
    parts));
}

export function graph(steps, hrefOf, chosen) {
  const nodes = layOut(steps);
  const width = Math.max(0, ...nodes.map((n) => n.x)) + box.width + 1, height = Math.max(0, ...nodes.map((n) => n.y)) + box.height + gap.y;
  return svg("svg", { class: "graph", width, height },
    svg("pattern", { id: "stripes", width: 7, height: 7, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" }, svg("rect", { width: 3, height: 7 })),
    nodes.map((node) => node.before.map((other) => edge(other, node))),
    nodes.map((node) => drawStep(node, hrefOf(node.step), node.step.name === chosen)));
}
