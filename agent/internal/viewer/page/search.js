// Finds traces, and plots them.

import { getOverview, search } from "./api.js";
import { scatterPlot } from "./charts.js";
import { html, link, notice, serviceName, table } from "./dom.js";
import { emptyState } from "./empty.js";
import { clock, count, duration, filterFor, label, number, percent, serviceOf } from "./format.js";

const limit = "300";

/** @param {import("./api.js").Summary[]} traces */
export const traceTable = (traces) =>
  table(
    ["Request", "Service?", "Duration#", "Most time in?", "Spans#?", "Start#?"],
    traces.map((t) => [
      html(
        "span",
        {},
        html("a", { href: link(`trace/${t.id}`) }, label(t)),
        t.errors > 0 && html("span", { class: "badge" }, "failed"),
        t.late_spans !== undefined && html("span", { class: "badge late" }, `+${number(t.late_spans)} after response`),
      ),
      serviceName(serviceOf(t)),
      duration(t.duration_ns),
      html(
        "span",
        {},
        serviceName(serviceOf(t.longest)),
        ` ${t.longest.name} `,
        html("span", { class: "faint" }, percent(t.longest.critical_ns / (t.duration_ns || 1))),
      ),
      number(t.span_count),
      clock(t.start),
    ]),
  );

/**
 * @param {URLSearchParams} query
 * @param {import("./api.js").Service[]} services
 */
function searchForm(query, services) {
  /** @type {(title: string, name: string, placeholder: string, list?: string) => HTMLElement} */
  const field = (title, name, placeholder, list) =>
    html("label", { class: name }, title, html("input", { name, placeholder, list, value: query.get(name) ?? "", autocomplete: "off" }));
  /** @type {(title: string, name: string, options: [string, string][]) => HTMLElement} */
  const choice = (title, name, options) =>
    html("label", {}, title, html("select", { name }, ...options.map(([value, text]) => html("option", { value, selected: value === query.get(name) }, text))));

  const service = query.get("service");
  const names = new Set([...services.map((s) => filterFor(s, services)), ...(service ? [service] : [])]);
  const chosen = services.filter((s) => !service || [s.name, filterFor(s, services)].includes(service));
  const routes = new Set(chosen.flatMap((s) => s.routes.map((r) => r.name)));
  const form = html(
    "form",
    { class: "card", role: "search" },
    field("Text or trace ID", "text", "such as /orders or status_code=500"),
    choice("Service", "service", [["", "Any"], ...[...names].map((name) => /** @type {[string, string]} */ ([name, name]))]),
    field("Route", "route", "Any", "routes"),
    html("datalist", { id: "routes" }, ...[...routes].map((value) => html("option", { value }))),
    field("At least", "min", "250ms"),
    field("At most", "max", "2s"),
    choice("Outcome", "error", [["", "Any"], ["true", "Failed"]]),
    choice("First", "sort", [["", "Newest"], ["slowest", "Slowest"]]),
    html("button", { class: "primary" }, "Search"),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const filled = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]).filter(([, value]) => value);
    const target = link("search", Object.fromEntries(filled));
    if (target === location.hash) dispatchEvent(new HashChangeEvent("hashchange"));
    else location.hash = target;
  });
  return form;
}

/**
 * @param {URLSearchParams} query
 * @param {import("./api.js").Overview} overview
 */
async function results(query, overview) {
  const { traces, more } = await search(new URLSearchParams({ limit, ...Object.fromEntries(query) }));
  if (traces.length === 0) {
    if (overview.store.spans === 0) return [await emptyState()];
    const rule = `Among the ${count(overview.store.spans, "span")} held, none meets every condition.`;
    return [html("section", { class: "card empty" }, html("h2", {}, "No trace matches"), html("p", {}, rule))];
  }
  const title = `${more ? `The ${query.get("sort") ?? "newest"} ` : ""}${count(traces.length, "trace")}`;
  return [scatterPlot(traces), html("section", { class: "card", id: "results" }, html("h2", {}, title), traceTable(traces))];
}

/**
 * @param {URLSearchParams} query
 * @returns {Promise<import("./app.js").View>}
 */
export async function searchView(query) {
  const overview = await getOverview("");
  const found = await results(query, overview).catch((error) => [notice(error.message)]);
  const heading = html("div", { class: "heading" }, html("h1", {}, "Search"));
  return { title: "Search", content: html("div", {}, heading, searchForm(query, overview.services), ...found) };
}
