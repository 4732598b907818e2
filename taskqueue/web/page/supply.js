// What factories say of their sites: the pilots that wait in a batch system, and what has gone wrong.
import { h } from "./dom.js";
import { card, dim, link, number, plural, stackedTable, sum, text, took } from "./parts.js";

const mostRows = 12;

const siteLink = (site) => h("a", { href: link("pool", { search: site.name }) }, site.name);

// problems is one element even if there are none, so that those after it keep their places.
export const problems = (sites) => {
  const troubled = sites.filter((site) => site.problem);
  return h("div", { class: "notice failed problems", hidden: troubled.length === 0 },
    troubled.slice(0, mostRows).map((site) => h("p", {}, "Site ", siteLink(site), ": ", h("bdi", {}, site.problem))),
    troubled.length > mostRows && h("p", {}, `${plural(troubled.length - mostRows, "more site")} too: see `, h("code", {}, "gaggle sites")));
};

export function queuedPilots(sites) {
  const count = sum(sites, (site) => site.queued_pilots ?? 0);
  const rows = sites.flatMap((site) => (site.queued ?? []).map((pilot) => ({ site, ...pilot })))
    .sort((a, b) => Date.parse(a.submitted) - Date.parse(b.submitted)).slice(0, mostRows);
  const limited = sites.filter((site) => site.limit).slice(0, mostRows);
  return h("div", { id: "queued", hidden: count + limited.length === 0 },
    card("Queued pilots", count > rows.length && dim(`the oldest ${rows.length} of ${number(count)}`),
      stackedTable(["Site", "Batch job", "Queued for", "The batch system's reason"],
        rows.map((row) => [siteLink(row.site), h("code", {}, row.batch_job), took(row.submitted), text(row.reason)]), "None are listed."),
      limited.map((site) => h("p", { class: "dim" }, "Site ", siteLink(site), ": ", h("bdi", {}, site.limit)))));
}

const pilotCauses = ["pilot", "no_pilots", "resources", "requirements", "ban", "share", "priority", "busy"];

// awaitedSites returns the sites at which a pilot would end one of these waits.
export function awaitedSites(sites, waits) {
  const forPilots = waits.filter((wait) => pilotCauses.includes(wait.cause));
  return sites.filter((site) => forPilots.some((wait) => !wait.sites || wait.sites.includes(site.name)));
}
