// What status says of each process: how many of its calls are joined, what it lacks, and the remedy.

import { getStatus } from "./api.js";
import { html, notice, serviceName, table } from "./dom.js";
import { emptyState } from "./empty.js";
import { count } from "./format.js";

const maxShown = 200;

/** It is rounded down, so that 100% means all. @type {(part: number, whole: number) => string} */
const share = (part, whole) => (whole ? `${Math.floor((1000 * part) / whole) / 10}%` : "-");

/** @param {import("./api.js").Process} p */
const limitsOf = (p) => [...(p.note ? [{ what: p.note, remedy: p.remedy }] : []), ...(p.limits ?? [])];

/** @param {import("./api.js").Process} p */
function processCard(p) {
  const { calls, linked, carriers } = p.recent;
  const carried = carriers.header + carriers.own_header + carriers.tcp_option + carriers.none;
  const shares = [carriers.header, carriers.own_header, carriers.tcp_option, carriers.none].map((n) => share(n, carried));
  return html(
    "section",
    { class: "card process" },
    html("h2", {}, serviceName(p.service), html("small", {}, [`PID ${p.pid}`, p.runtime, p.pod, p.sdk && "has an SDK"].filter(Boolean).join(", "))),
    calls > 0
      ? table(["Recent calls", "Parent#", "Header#", "Own header#?", "TCP option#?", "None#"], [[count(calls, "call"), share(linked, calls), ...shares]])
      : html("p", { class: "faint" }, "No calls yet."),
    html("ul", {}, ...limitsOf(p).map((limit) => html("li", {}, limit.what, limit.remedy && html("div", { class: "faint" }, `Remedy: ${limit.remedy}`)))),
  );
}

/** @returns {Promise<import("./app.js").View>} */
export async function processesView() {
  const processes = (await getStatus()).processes ?? [];
  const rank = (/** @type {import("./api.js").Process} */ p) => 2 * Math.sign(limitsOf(p).length) + Math.sign(p.recent.calls);
  processes.sort((a, b) => rank(b) - rank(a));
  const content = html(
    "div",
    {},
    html("div", { class: "heading" }, html("h1", {}, "Processes")),
    processes.length === 0 && (await emptyState()),
    processes.length > maxShown && notice(`These are the first ${maxShown} of ${processes.length}. underspan status lists all.`),
    ...processes.slice(0, maxShown).map(processCard),
  );
  return { title: "Processes", content, live: true };
}
