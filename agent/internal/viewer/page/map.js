// Draws who calls whom, with callers before what they call.

import { getMap } from "./api.js";
import { colour, html, link, notice, svg, table } from "./dom.js";
import { emptyState } from "./empty.js";
import { count, duration, filterFor, number, percent, qualified } from "./format.js";

const box = { width: 150, height: 48, margin: 30, letters: 18 };
// From one node to the next. A narrow window shows the map upright.
const steps = { level: { along: 290, aside: 84 }, upright: { along: 112, aside: 165 } };

/** @type {Record<string, string>} */
const kinds = { service: "traced", callers: "not traced", database: "database", broker: "broker", peer: "not traced" };

/**
 * Gives each node the column after its furthest caller's. An edge that would close a circle does not count.
 * @param {import("./api.js").ServiceMap} map
 */
function columnsOf({ nodes, edges }) {
  const callees = nodes.map((_, i) => edges.filter((e) => e.from === i).map((e) => e.to));
  /** @type {number[]} */
  const order = [];
  const seen = new Set();
  const visit = (/** @type {number} */ node) => {
    if (seen.has(node)) return;
    seen.add(node);
    callees[node].forEach(visit);
    order.unshift(node);
  };
  nodes.forEach((_, i) => edges.some((e) => e.to === i) || visit(i));
  nodes.forEach((_, i) => visit(i));
  const columns = nodes.map(() => 0);
  order.forEach((node, rank) => {
    for (const next of callees[node]) if (order.indexOf(next) > rank) columns[next] = Math.max(columns[next], columns[node] + 1);
  });
  return columns;
}

/**
 * @param {import("./api.js").Edge} edge
 * @param {{x: number, y: number}} from
 * @param {{x: number, y: number}} to
 * @param {boolean} upright
 */
function arrow(edge, from, to, upright) {
  // The arrow is laid out from left to right, and an upright one is mirrored at the diagonal.
  const [x1, y1, x2, y2] = upright
    ? [from.y + box.height, from.x + box.width / 2, to.y, to.x + box.width / 2]
    : [from.x + box.width, from.y + box.height / 2, to.x, to.y + box.height / 2];
  /** @type {(x: number, y: number) => number[]} */
  const at = (x, y) => (upright ? [y, x] : [x, y]);
  const step = upright ? steps.upright : steps.level;
  const gap = step.along - (upright ? box.height : box.width);
  // An edge that does not end in the next column arches over what lies between.
  const lift = x2 - x1 === gap ? 0 : step.aside * 0.7;
  const [x, y] = at((x1 + x2) / 2 - 3, (y1 + y2) / 2 - 0.75 * lift - (upright ? 0 : 7));
  return svg(
    "g",
    { class: `edge${edge.errors ? " failed" : ""}` },
    svg("path", { d: `M${at(x1, y1)}C${at(x1 + gap / 2, y1 - lift)} ${at(x2 - gap / 2, y2 - lift)} ${at(x2 - 7, y2)}` }),
    svg("polygon", { points: `${at(x2, y2)} ${at(x2 - 9, y2 - 5)} ${at(x2 - 9, y2 + 5)}` }),
    svg("text", { x, y }, `${count(edge.calls, "call")}, ${duration(edge.mean_ns)}`),
  );
}

/**
 * @param {import("./api.js").ServiceMap} map
 * @param {boolean} upright
 */
function drawing(map, upright) {
  const columns = columnsOf(map);
  const sizes = columns.map((column) => columns.filter((c) => c === column).length);
  const tallest = Math.max(...sizes);
  const step = upright ? steps.upright : steps.level;
  const places = columns.map((column, i) => {
    const along = box.margin + column * step.along;
    const aside = box.margin + step.aside * (columns.slice(0, i).filter((c) => c === column).length + (tallest - sizes[i]) / 2);
    return upright ? { x: aside, y: along } : { x: along, y: aside };
  });
  const nodes = map.nodes.map((node, i) => {
    const { x, y } = places[i];
    const name = qualified(node);
    const fit = (/** @type {string} */ text) => (text.length > box.letters ? `${text.slice(0, box.letters - 1)}…` : text);
    const parts = [
      svg("title", {}, name),
      svg("rect", { x, y, width: box.width, height: box.height, rx: 8 }),
      svg("text", { x: x + box.width / 2, y: y + 21 }, fit(node.name)),
      svg("text", { x: x + box.width / 2, y: y + 38, class: "kind" }, node.namespace ? fit(node.namespace) : kinds[node.kind]),
    ];
    if (node.kind !== "service") return svg("g", { class: "node other" }, ...parts);
    return svg("a", { class: `node ${colour(name)}`, href: link("search", { service: filterFor(node, map.nodes) }) }, ...parts);
  });
  const width = Math.max(...places.map((p) => p.x)) + box.width + box.margin;
  const height = Math.max(...places.map((p) => p.y)) + box.height + box.margin;
  const edges = map.edges.map((e) => arrow(e, places[e.from], places[e.to], upright));
  return svg("svg", { width, height, class: upright ? "upright" : "level" }, ...edges, ...nodes);
}

/** @returns {Promise<import("./app.js").View>} */
export async function mapView() {
  const map = await getMap();
  const about = html("span", { class: "faint" }, "From the traces that are held, which favour slow and failed ones");
  const content = html("div", {}, html("div", { class: "heading" }, html("h1", {}, "Service map"), about));
  if (map.nodes.length === 0) {
    content.append(await emptyState());
    return { title: "Map", content, live: true };
  }
  if (map.more) content.append(notice("There are too many connections to draw them all."));
  const rows = map.edges.map((e) => [
    qualified(map.nodes[e.from]),
    qualified(map.nodes[e.to]),
    number(e.calls),
    html("span", { class: e.errors > 0 && "failed" }, percent(e.errors / e.calls)),
    duration(e.mean_ns),
  ]);
  content.append(
    html("section", { class: "card map scroll" }, drawing(map, false), drawing(map, true)),
    html("section", { class: "card" }, table(["From", "To", "Calls#?", "Errors#", "Mean#"], rows)),
  );
  return { title: "Map", content, live: true };
}
