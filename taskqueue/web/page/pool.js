// The pool: sites, pilots, replicas and shares.
import { h } from "./dom.js";
import { badge, bytes, card, link, number, occupancy, pauses, pilotLink, searchable, standing, table, text, timeLeft, took } from "./parts.js";
import { ask } from "./server.js";
import { problems, queuedPilots } from "./supply.js";

const cores = (it) => `${number(it.busy_cpus)} of ${number(it.cpus)}`;

const siteRow = (site) => [
  [h("a", { href: link("pool", { search: site.name }) }, site.name), " ", standing(site), site.masters?.length > 1 && badge("aside", "split"), site.problem && badge("failed", "problem")],
  site.masters?.map((id) => [pilotLink(id), " "]), site.epoch || "", number(site.pilots), number(site.queued_pilots), occupancy(site), cores(site), number(site.running), number(site.leased),
];

const pilotRow = (pilot) => [
  [pilotLink(pilot.id), " ", pilot.master && badge("master"), standing(pilot)], pilot.site, text(pilot.host), occupancy(pilot), cores(pilot),
  bytes(pilot.memory_bytes), pilot.gpus, took(pilot.joined), timeLeft(pilot),
];

export function poolPage(query, refresh) {
  const list = searchable(refresh, "Site, host or id", query.get("search") ?? "");
  return async () => {
    const { sites, pilots, queue, shares } = await ask("pool", list.query);
    return [
      pauses(queue),
      problems(sites),
      card("Sites", null, table(["Site", "Master", "Epoch", "Pilots", "Queued pilots", "Occupancy", "Busy cores", "Running", "Leased"], sites.map(siteRow),
        ["No site has pilots. Start one with ", h("code", {}, "gaggle pilot --site NAME"), " or ", h("code", {}, "gaggle factory FILE")])),
      queuedPilots(sites),
      h("div", { class: "columns" },
        card("Replicas", null, table(["Address", "Role", "State"], queue.replicas.map((r) => [
          h("code", {}, r.address), r.leader ? badge("leader") : r.voter ? "follower" : "catching up", badge(r.reachable ? "up" : "unreachable"),
        ]))),
        card("Fair share", null, h("div", { class: "scroll steps" },
          table(["User", "Weight", "Recent core-hours"], shares.map((s) => [s.user, String(s.weight), number(s.core_hours)]), "Nobody has submitted a job yet.")))),
      card("Pilots", list.box(),
        table(["Pilot", "Site", "Host", "Occupancy", "Busy cores", "Memory", "GPUs", "Up for", "Time left"], pilots.rows.map(pilotRow), "No pilots."), list.pager(pilots)),
    ];
  };
}
