// A job's definition, or one step's, as a job file.
import { h } from "./dom.js";
import { dim, link } from "./parts.js";
import { ask } from "./server.js";

export function definitionPage(query) {
  const id = query.get("id") ?? "";
  let definition; // it never changes
  return async () => {
    definition ??= await ask("definition", { id });
    return h("section", { class: "card", id: "definition" },
      h("div", { class: "head" }, h("h1", {}, dim("Definition of "), h("a", { href: link("job", { id }) }, id.includes("/") ? id : `job ${id}`))),
      definition.omitted && h("p", { class: "notice held" }, `This leaves out ${definition.omitted.join("; ")}.`),
      h("pre", { class: "whole" }, definition.text));
  };
}
