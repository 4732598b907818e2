// Chooses the page by the address's fragment, and keeps it fresh while it is in sight.
import { definitionPage } from "./definition.js";
import { show } from "./dom.js";
import { jobPage } from "./job.js";
import { overviewPage } from "./overview.js";
import { pilotPage } from "./pilot.js";
import { poolPage } from "./pool.js";
import { ask } from "./server.js";
import { taskPage } from "./task.js";

const refreshEvery = 1500;
const pages = new Map([["job", jobPage], ["task", taskPage], ["pool", poolPage], ["pilot", pilotPage], ["definition", definitionPage]]);
const main = document.querySelector("main"), trouble = document.getElementById("trouble");
let render, leaving, timer, turn = 0;

async function refresh() {
  const mine = ++turn, began = performance.now();
  clearTimeout(timer);
  let content, problem = "";
  try {
    content = await render();
  } catch (error) {
    problem = error.message;
  }
  if (mine !== turn) return;
  if (content) show(main, content);
  Object.assign(trouble, { textContent: problem, hidden: !problem });
  main.classList.toggle("stale", Boolean(problem));
  // A slow pool is asked less often.
  const pause = Math.min(10000, Math.max(refreshEvery, 3 * (performance.now() - began)));
  timer = setTimeout(() => document.hidden || refresh(), pause);
}

function route() {
  const [name, query] = location.hash.slice(2).split("?");
  leaving?.abort();
  leaving = new AbortController();
  render = (pages.get(name) ?? overviewPage)(new URLSearchParams(query), refresh, leaving.signal);
  const ofPool = name === "pool" || name === "pilot";
  document.getElementById("nav-jobs").ariaCurrent = !ofPool;
  document.getElementById("nav-pool").ariaCurrent = ofPool;
  main.replaceChildren();
  refresh();
}

addEventListener("hashchange", route);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
route();
ask("whoami").then((me) => show(document.getElementById("who"), me.user === me.role ? me.user : `${me.user} (${me.role})`), () => {});
