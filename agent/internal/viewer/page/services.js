// The first view: the slowest traces, and each service's rate, errors and duration.

import { getOverview, search } from "./api.js";
import { lineChart } from "./charts.js";
import { html, link, notice, serviceName, table } from "./dom.js";
import { emptyState } from "./empty.js";
import { clock, count, day, duration, filterFor, number, percent, qualified } from "./format.js";
import { traceTable } from "./search.js";

const windows = ["1m", "5m", "15m"];
const maxRoutes = 6;

/** @type {(s: import("./api.js").Stats) => number} */
const errorShare = (s) => s.errors / s.requests;

/**
 * @param {import("./api.js").Service} service
 * @param {import("./api.js").Overview} overview
 * @param {boolean} whole
 */
function serviceCard(service, overview, whole) {
  const { points } = service;
  const name = qualified(service);
  const filter = filterFor(service, overview.services);
  const timeOf = (/** @type {number} */ i) => Date.parse(overview.from) + (i * overview.step_ns) / 1e6;
  const latency = (/** @type {"p50_ns" | "p99_ns"} */ key) => ({ kind: key, values: points.map((p) => (p.requests ? p[key] : NaN)) });
  const rate = (/** @type {number} */ value) => `${number(value)}/s`;
  const routes = whole ? service.routes : service.routes.slice(0, maxRoutes);
  return html(
    "section",
    { class: "card" },
    html("h2", {}, html("a", { href: link("search", { service: filter }) }, serviceName(name)), service.outgoing && html("small", {}, "outgoing calls")),
    html(
      "div",
      { class: "charts" },
      lineChart("Requests", rate(service.rate), [{ kind: "rate", values: points.map((p) => p.rate) }], rate, timeOf),
      lineChart("Errors", percent(errorShare(service)), [{ kind: service.errors ? "errors" : "p50_ns", values: points.map(errorShare) }], percent, timeOf),
      lineChart("p50 / p99", `${duration(service.p50_ns)} / ${duration(service.p99_ns)}`, [latency("p50_ns"), latency("p99_ns")], duration, timeOf),
    ),
    table(
      ["Route", "Requests#?", "Errors#", "p50#?", "p99#"],
      routes.map((r) => [
        html("a", { href: link("search", { service: filter, route: r.name, sort: "slowest" }) }, r.outgoing && "→ ", r.name),
        number(r.requests),
        r.errors ? html("a", { class: "failed", href: link("search", { service: filter, route: r.name, error: "true" }) }, percent(errorShare(r))) : "0%",
        duration(r.p50_ns),
        duration(r.p99_ns),
      ]),
    ),
    routes.length < service.routes.length &&
      html("p", {}, html("a", { href: link("", { routes: name }) }, `All ${count(service.routes.length, "route")}`)),
  );
}

/**
 * @param {URLSearchParams} query
 * @returns {Promise<import("./app.js").View>}
 */
export async function servicesView(query) {
  const [overview, slowest] = await Promise.all([
    getOverview(query.get("window") ?? ""),
    search(new URLSearchParams({ sort: "slowest", limit: "5" })),
  ]);
  const chosen = query.get("window") ?? windows.at(-1);
  const choices = windows.map((window) => html("a", { href: link("", { window }), "aria-current": String(window === chosen) }, window));
  const content = html(
    "div",
    {},
    html(
      "div",
      { class: "heading" },
      html("h1", {}, overview.file ?? "Services"),
      html("span", { class: "faint" }, `${day(overview.from)}, ${clock(overview.from)} to ${clock(overview.to)}`),
      !overview.file && html("span", { class: "choices", role: "group", "aria-label": "Time covered" }, ...choices),
    ),
    ...(overview.warnings ?? []).map(notice),
    slowest.traces.length === 0
      ? await emptyState()
      : html("section", { class: "card" }, html("h2", {}, "Slowest traces"), traceTable(slowest.traces)),
    ...overview.services.map((service) => serviceCard(service, overview, query.get("routes") === qualified(service))),
  );
  return { title: "Services", content, live: !overview.file };
}
