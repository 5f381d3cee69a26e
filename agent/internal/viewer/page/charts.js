// Draws the charts. Positions are in percent, so that a chart stretches and its text does not.

import { html, link, svg } from "./dom.js";
import { clock, duration, label, serviceOf } from "./format.js";

/**
 * A line breaks where a value is NaN.
 * @param {string} title
 * @param {string} figure sums up the whole time
 * @param {{kind: string, values: number[]}[]} series
 * @param {(value: number) => string} format
 * @param {(point: number) => number} timeOf
 */
export function lineChart(title, figure, series, format, timeOf) {
  const points = series[0].values.length;
  const top = Math.max(0, ...series.flatMap((s) => s.values).filter(Number.isFinite));
  const x = (/** @type {number} */ i) => (points > 1 ? (100 * i) / (points - 1) : 50);
  const y = (/** @type {number} */ value) => 97 - (94 * value) / (top || 1);
  const plot = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${title}, at most ${format(top)}` });
  for (const { kind, values } of series) {
    const has = (/** @type {number} */ i) => Number.isFinite(values[i]);
    const steps = values.map((v, i) => (has(i) ? `${has(i - 1) ? "L" : "M"}${x(i)} ${y(v)}` : ""));
    // A stroke of no length still gets its round caps, so a lone value shows as a dot.
    const dots = steps.map((step, i) => (step && !has(i - 1) && !has(i + 1) ? `${step}h0` : ""));
    plot.append(svg("path", { class: `line ${kind}`, d: steps.join("") }), svg("path", { class: `line lone ${kind}`, d: dots.join("") }));
  }
  const width = 100 / Math.max(points - 1, 1);
  for (let i = 0; i < points; i++) {
    const values = series.map((s) => (Number.isFinite(s.values[i]) ? format(s.values[i]) : "none"));
    plot.append(svg("rect", { x: x(i) - width / 2, width, height: 100 }, svg("title", {}, `${clock(timeOf(i))}: ${values.join(" / ")}`)));
  }
  return html(
    "figure",
    { class: "chart" },
    html("figcaption", {}, html("span", {}, title), html("b", {}, figure)),
    plot,
    html("div", { class: "axis" }, html("span", {}, clock(timeOf(0))), html("span", {}, `peak ${format(top)}`)),
  );
}

/**
 * Plots duration, on a logarithmic scale, against time. The table beside it has the same links, for the keyboard.
 * @param {import("./api.js").Summary[]} traces
 */
export function scatterPlot(traces) {
  const times = traces.map((t) => Date.parse(t.start));
  const powers = traces.map((t) => Math.log10(Math.max(t.duration_ns, 1e3)));
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const [low, high] = [Math.floor(Math.min(...powers)), Math.floor(Math.max(...powers)) + 1];
  const y = (/** @type {number} */ power) => `${100 - (100 * (power - low)) / (high - low)}%`;
  const plot = svg("svg", { "aria-hidden": "true" });
  for (let power = low; power <= high; power++) {
    plot.append(svg("line", { x2: "100%", y1: y(power), y2: y(power) }), svg("text", { x: -8, y: y(power), dy: 4 }, duration(10 ** power)));
  }
  traces.forEach((t, i) => {
    const cx = `${last > first ? 2 + (96 * (times[i] - first)) / (last - first) : 50}%`;
    const dot = svg("circle", { cx, cy: y(powers[i]), r: 5, class: t.errors > 0 && "failed" });
    const about = svg("title", {}, `${serviceOf(t)} ${label(t)}: ${duration(t.duration_ns)}${t.errors > 0 ? ", failed" : ""}`);
    plot.append(svg("a", { href: link(`trace/${t.id}`), tabindex: -1 }, about, dot));
  });
  return html(
    "figure",
    { class: "card scatter" },
    plot,
    html("div", { class: "axis" }, html("span", {}, clock(first)), html("span", {}, "Red traces have a failure"), html("span", {}, clock(last))),
  );
}
