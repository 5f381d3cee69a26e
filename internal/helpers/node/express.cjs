// Spells the whole route that Express 4 or 5 has matched. A router keeps no text of the path at which it is mounted, only
// what matches that. So the text is rebuilt from a request's own path, by asking where the parameters lie in it.
"use strict";

const { isObject } = require("./helper.cjs");

const MAX_DEPTH = 16;
/** These bound the ways to one route, and the prefixes that are remembered for one layer. */
const MAX_WAYS = 16;
const MAX_SHAPES = 8;
const MARK = "Zq0";

/** @typedef {{ path: string, values: Map<string, unknown> }} Match */
/** @typedef {{ text: string, parts: string[] }} Shape The parts are literal text and the names of parameters, in turns. */

/** @type {WeakMap<object, { router: object, ways: any[][] }>} For each route, the layers that lead to it. */
const known = new WeakMap();
/** @type {WeakMap<object, Shape[]>} */
const shapes = new WeakMap();

/** @param {any} router @param {object} route @param {any[]} way @param {any[][]} ways */
function findWays(router, route, way, ways) {
  for (const layer of router && Array.isArray(router.stack) && way.length < MAX_DEPTH ? router.stack : []) {
    if (ways.length > MAX_WAYS || !isObject(layer)) break;
    if (layer.route === route) ways.push(way);
    else if (!layer.route && layer.handle && Array.isArray(layer.handle.stack)) findWays(layer.handle, route, [...way, layer], ways);
  }
  return ways;
}

/** Matches as the layer would, but changes nothing in it. @param {any} layer @param {string} path @returns {Match | undefined} */
function match(layer, path) {
  if (layer.slash || (layer.regexp && layer.regexp.fast_slash)) return { path: "", values: new Map() };
  for (const matcher of layer.matchers || []) {
    const found = matcher(path);
    if (found) return { path: found.path.replace(/\/$/, ""), values: new Map(Object.entries(found.params)) };
  }
  const found = layer.regexp && layer.regexp.exec(path);
  if (!found) return undefined;
  const values = found.slice(1).map((/** @type {string} */ value, /** @type {number} */ i) => [`${layer.keys[i].name}`, value && decodeURIComponent(value)]);
  return { path: found[0].replace(/\/$/, ""), values: new Map(values) };
}

/** Returns where a parameter's value lies. @param {any} layer @param {Match} found @param {string} name @param {string} value */
function locate(layer, { path }, name, value) {
  for (let at = path.indexOf(value); at >= 0; at = path.indexOf(value, at + 1)) {
    // One that must be a number takes no letters.
    for (const other of [MARK, value.replace(/\d/, (digit) => (digit === "1" ? "2" : "1"))]) {
      const again = other !== value && match(layer, path.slice(0, at) + other + path.slice(at + value.length));
      if (again && again.values.get(name) === other) return at;
    }
  }
  return -1;
}

/** @param {any} layer @param {Match} found @returns {Shape | undefined} */
function rebuild(layer, found) {
  const places = [];
  for (const [name, value] of found.values) {
    if (value === undefined) continue;
    // A number stands for a group in a regular expression.
    const at = typeof value === "string" && !/^\d/.test(name) ? locate(layer, found, name, value) : -1;
    if (at < 0) return undefined;
    places.push({ name, at, end: at + `${value}`.length });
  }
  const parts = [];
  let done = 0;
  for (const { name, at, end } of places.sort((a, b) => a.at - b.at)) {
    parts.push(found.path.slice(done, at), name);
    done = end;
  }
  parts.push(found.path.slice(done));
  return { text: parts.map((part, i) => (i % 2 ? `:${part}` : part)).join(""), parts };
}

/** @param {any} layer @param {Match} found @returns {string | undefined} */
function prefixOf(layer, found) {
  const all = shapes.get(layer) || [];
  const sent = decodeURIComponent(found.path).toLowerCase();
  let shape = all.find(({ parts }) => parts.map((part, i) => (i % 2 ? found.values.get(part) : part)).join("").toLowerCase() === sent);
  if (!shape && all.length < MAX_SHAPES && !takesAnyText(layer) && (shape = rebuild(layer, found))) shapes.set(layer, [...all, shape]);
  return shape && shape.text;
}

/** Whether the application gave a regular expression, whose text cannot be told from a value. @param {any} layer */
function takesAnyText(layer) {
  if (layer.matchers) return layer.matchers.some((/** @type {Function} */ matcher) => matcher.name === "regexpMatcher");
  return !layer.regexp.fast_slash && !layer.regexp.source.endsWith("(?=\\/|$)");
}

/** @param {any[]} way @param {string} path @returns {string | undefined} */
function follow(way, path) {
  let text = "";
  for (const layer of way) {
    const found = match(layer, path || "/");
    const prefix = found && prefixOf(layer, found);
    if (!found || prefix === undefined) return undefined;
    text += prefix;
    path = path.slice(found.path.length);
  }
  return text;
}

/** @param {any} incoming @returns {string | undefined} */
function spell({ app, route, baseUrl, originalUrl }) {
  let mounted = "";
  for (let inner = app; inner.parent; inner = inner.parent) {
    if (typeof inner.mountpath !== "string" || /[*?({]/.test(inner.mountpath)) return undefined;
    mounted = inner.mountpath.replace(/\/$/, "") + mounted;
  }
  // Express 4 throws at the later name.
  const router = app._router || app.router;
  let entry = known.get(route);
  if (!entry || entry.router !== router) known.set(route, (entry = { router, ways: findWays(router, route, [], []) }));

  // On the way to an error handler, baseUrl has lost its end.
  for (const whole of entry.ways.length > MAX_WAYS ? [] : [baseUrl, originalUrl.split("?")[0]]) {
    const path = mounted ? whole.split("/").slice(mounted.split("/").length).reduce((/** @type {string} */ a, /** @type {string} */ b) => `${a}/${b}`, "") : whole;
    const prefixes = new Set(entry.ways.map((way) => follow(way, path)).filter((prefix) => prefix !== undefined));
    if (prefixes.size > 1) return undefined;
    for (const prefix of prefixes) return route.path === "/" && mounted + prefix ? mounted + prefix : mounted + prefix + route.path;
  }
  return undefined;
}

/** @param {any} incoming @returns {string | undefined} */
exports.routeInExpress = function routeInExpress(incoming) {
  try {
    return isObject(incoming.route) && typeof incoming.route.path === "string" && incoming.app ? spell(incoming) : undefined;
  } catch {
    return undefined; // The path is malformed, or this is another release. The route is then guessed.
  }
};
