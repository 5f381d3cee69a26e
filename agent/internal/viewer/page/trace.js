// One trace: what explains it, its waterfall, and all about the chosen span.

import { getTrace, tracePath } from "./api.js";
import { html, link, notice, serviceName } from "./dom.js";
import { clock, count, day, duration, label, percent, serviceOf } from "./format.js";
import { maxEvents, Waterfall } from "./waterfall.js";

/** TCP and CPU statistics. A key that ends in _us holds microseconds. */
const statistics = {
  "underspan.tcp.connect_time_us": "Connecting",
  "underspan.tcp.min_rtt_us": "Round trip, at best",
  "underspan.tcp.retransmissions": "Retransmissions",
  "underspan.first_byte_us": "First byte after",
  "underspan.thread.cpu_time_us": "On a CPU",
  "underspan.thread.cpu_wait_us": "Waiting for a CPU",
};

/**
 * @param {string} title
 * @param {[string, import("./dom.js").Child][]} pairs
 */
const section = (title, pairs) =>
  pairs.length > 0 &&
  html("div", {}, html("h3", {}, title), html("dl", {}, ...pairs.map(([key, value]) => html("div", {}, html("dt", {}, key), html("dd", {}, value)))));

/** @type {(attributes: import("./api.js").Attributes) => [string, string][]} */
const listed = (attributes) => Object.entries(attributes).map(([key, value]) => [key, [value].flat().join(", ")]);

/**
 * @param {import("./api.js").Trace} trace
 * @param {import("./api.js").Span} span
 */
function details(trace, span) {
  /** @type {[string, string][]} */
  const measured = Object.entries(statistics)
    .filter(([key]) => key in span.attributes)
    .map(([key, title]) => [title, key.endsWith("_us") ? duration(1e3 * Number(span.attributes[key])) : String(span.attributes[key])]);
  const unlisted = (span.events?.length ?? 0) - maxEvents;
  const parent = span.parent ? `${span.parent}${span.depth === 0 ? ", not held here" : ""}` : "none";
  return html(
    "div",
    {},
    html("h2", {}, serviceName(serviceOf(span)), ` ${span.name}`, span.failed && html("span", { class: "badge" }, span.status || "failed")),
    span.after_response && html("p", { class: "faint" }, "After the response: the request did not wait for this."),
    section("Time", [
      ["Starts after", duration(span.offset_ns)],
      ["Total", duration(span.duration_ns)],
      ["Self", duration(span.self_ns)],
      ["On the critical path", duration(span.critical_ns)],
    ]),
    section("From the kernel", measured),
    section("Attributes", listed(span.attributes).filter(([key]) => !Object.hasOwn(statistics, key))),
    ...(span.events ?? [])
      .slice(0, maxEvents)
      .map((e) => section("Event", [["Name", e.name], ["Happens after", duration(e.offset_ns)], ...listed(e.attributes)])),
    unlisted > 0 && html("p", { class: "faint" }, `A download has ${count(unlisted, "more event")}.`),
    section("Links", (span.links ?? []).map((l) => ["Trace", html("a", { href: link(`trace/${l.trace}`, { span: l.span }) }, l.trace)])),
    section("Span", [["Kind", span.kind], ["ID", span.id], ["Parent", parent]]),
    section("Process", listed(trace.resources[span.resource])),
  );
}

/**
 * @param {import("./api.js").Trace} trace
 * @param {import("./api.js").Finding} finding
 * @param {Waterfall} waterfall
 */
function findingButton(trace, finding, waterfall) {
  const span = trace.spans[finding.span];
  const share = finding.duration_ns && `${duration(finding.duration_ns)}, ${percent(finding.duration_ns / trace.duration_ns)}`;
  const figure = share || (finding.kind === "failure" && span.status);
  const button = html(
    "button",
    { class: `finding found-${finding.kind}`, type: "button" },
    html("span", {}, finding.text, figure && html("b", {}, ` ${figure}`)),
    html("span", {}, serviceName(serviceOf(span)), ` ${label(span)}`),
  );
  button.addEventListener("click", () => waterfall.select(finding.span));
  return button;
}

/**
 * @param {URLSearchParams} query
 * @param {string} id
 * @returns {Promise<import("./app.js").View>}
 */
export async function traceView(query, id) {
  const trace = await getTrace(id);
  const panel = html("aside", { class: "card details", tabindex: 0, "aria-label": "The chosen span" });
  const waterfall = new Waterfall(trace, (span) => {
    panel.replaceChildren(details(trace, span));
    history.replaceState(null, "", link(`trace/${trace.id}`, { span: span.id }));
  });
  /** @type {(format: string, text: string) => HTMLElement} */
  const download = (format, text) => html("a", { href: `${tracePath(trace.id)}?format=${format}`, download: true }, `↓ ${text}`);
  const about = [duration(trace.duration_ns), count(trace.span_count, "span"), `${day(trace.start)}, ${clock(trace.start)}`, trace.id];
  const content = html(
    "div",
    {},
    html(
      "div",
      { class: "heading" },
      html("h1", {}, label(trace)),
      html("span", { class: "faint" }, about.join(" · ")),
      html("span", { class: "choices" }, download("otlp", "OTLP JSON"), download("jaeger", "Jaeger JSON")),
    ),
    trace.partial && notice("Spans may be missing: some from that time have made room for newer ones."),
    html("div", { class: "findings" }, ...trace.findings.map((finding) => findingButton(trace, finding, waterfall))),
    html("div", { class: "split" }, waterfall.element, panel),
  );
  const striped = trace.late_spans !== undefined && "Striped ones came after the response. ";
  waterfall.element.append(html("p", { class: "legend faint" }, "Solid parts are the critical path. ", striped, "Arrow keys move and fold."));
  const asked = trace.spans.findIndex((span) => span.id === query.get("span"));
  return { title: label(trace), content, mounted: () => waterfall.select(asked >= 0 ? asked : trace.findings[0].span) };
}
