// One task: why it is as it is, its attempts, and their logs.
import { h } from "./dom.js";
import { badge, bytes, card, commandText, dim, duration, facts, link, outputLink, pilotLink, table, text, took, varsText, when } from "./parts.js";
import { ask, controls } from "./server.js";

const mostCharacters = 200000, tailPause = 500;
// The server lists this many of a task's outputs.
const mostOutputs = 100;
const decode = (base64) => Uint8Array.from(atob(base64 ?? ""), (c) => c.charCodeAt(0));

// Log is the end of one stream of one attempt: from its pilot while it runs, and from the store afterwards.
class Log {
  text = "";
  cut = false;

  constructor(query, live, refresh, signal) {
    this.stopper = new AbortController();
    this.signal = AbortSignal.any([signal, this.stopper.signal]);
    this.decoder = new TextDecoder();
    this.loaded = live ? void this.follow(query, refresh) : ask("log", query).then((part) => this.add(part));
  }

  add(part) {
    this.text += this.decoder.decode(decode(part.data), { stream: true });
    this.cut ||= this.text.length > mostCharacters;
    this.text = this.text.slice(-mostCharacters);
  }

  async follow(query, refresh) {
    for (let offset = 0; !this.signal.aborted; await new Promise((resolve) => setTimeout(resolve, tailPause))) {
      // The page's own refresh reports an outage.
      const part = !document.hidden && await ask("tail", { ...query, offset }, { signal: this.signal }).catch(() => false);
      if (part && part.attempt === query.attempt && part.next > offset) {
        this.add(part);
        offset = part.next;
        refresh();
      }
    }
  }
}

// keepAtEnd follows new lines once the page is redrawn, unless the reader has scrolled back.
function keepAtEnd() {
  const pre = document.getElementById("log");
  if (!pre || pre.scrollTop + pre.clientHeight >= pre.scrollHeight - 4) {
    requestAnimationFrame(() => document.getElementById("log")?.scrollTo(0, 1e8));
  }
}

export function taskPage(query, refresh, signal) {
  const id = query.get("id") ?? "", [job, step] = id.split("/");
  let stream, chosen, log, logKey;
  const choice = (label, pressed, onclick, more) => h("button", { ...more, "aria-pressed": String(pressed), onclick: () => { onclick(); refresh(); } }, label);

  return async () => {
    const [{ tasks: [task] }, [wait]] = await Promise.all([ask("tasks", { id }), ask("why", { id })]);
    const attempts = [...(task.earlier ?? []), task].filter((a) => a.attempt);
    const shown = attempts.find((a) => a.attempt === chosen) ?? attempts.at(-1);
    stream ??= task.state === "failed" && task.stderr ? "stderr" : "stdout";
    const key = shown && `${shown.attempt} ${stream} ${shown.end}`;
    if (key !== logKey) {
      log?.stopper.abort();
      [log, logKey] = [new Log({ id, stream, attempt: shown.attempt }, !shown.end, refresh, signal), key];
    }
    await log?.loaded?.catch((error) => { logKey = undefined; throw error; });
    keepAtEnd();
    return [
      h("section", { class: "card", id: "task" },
        h("div", { class: "head" },
          h("h1", {}, dim("Task "), h("a", { href: link("job", { id: job }) }, job), "/", h("a", { href: link("job", { id: `${job}/${step}` }) }, step), `/${task.index} `, badge(task.state)),
          controls(id, { [task.state]: 1 }, refresh)),
        task.state !== "done" && text(wait?.detail),
        facts([
          ["Variables", varsText(task) && h("code", {}, varsText(task))], ["Command", task.argv && h("code", {}, commandText(task))],
          ["Host", task.host], ["Priority", String(task.priority)],
        ])),
      card("Attempts", null, table(["Attempt", "End", "Exit", "Site", "Pilot", "Host", "Started", "Time", "CPU", "Memory", "Reason"], attempts.map((a) => [
        choice(a.attempt, a === shown, () => { chosen = a.attempt; }, { "data-attempt": a.attempt, title: "Show its log" }),
        badge(a.end ?? "running"), a.exit_code, a.site, pilotLink(a.pilot), a.host, when(a.started), took(a.started, a.finished),
        a.cpu_s && duration(a.cpu_s), a.peak_memory_bytes && bytes(a.peak_memory_bytes), text(a.reason),
      ]), "It has not run yet.")),
      shown && card(`Log of attempt ${shown.attempt}`,
        h("div", { class: "buttons" }, dim(log.cut && "the end only: `gaggle logs` prints more"),
          ["stdout", "stderr"].map((name) => choice(name, name === stream, () => { stream = name; }, { id: name }))),
        h("pre", { id: "log", tabindex: 0 }, log.text)),
      task.outputs && card("Outputs", task.outputs.length === mostOutputs && dim(`the first ${mostOutputs}: \`gaggle get ${job}\` downloads all`),
        table(["Name", "Size"], task.outputs.map((file) => [
          text(outputLink(task, file)), [file.folder ? "folder" : bytes(file.size ?? 0), file.temp && dim(file.stored ? ", a temp file in storage" : ", a temp file that stays on the pilots")],
        ]))),
    ];
  };
}
