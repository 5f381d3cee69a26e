// What the agent answers under /api. Package traces defines the fields. Times are in nanoseconds.

/**
 * @typedef {{requests: number, errors: number, rate: number, p50_ns: number, p99_ns: number, max_ns: number}} Stats
 * @typedef {Stats & {name: string, outgoing: boolean}} Route
 * @typedef {Route & {namespace?: string, routes: Route[], points: Stats[]}} Service
 * @typedef {{from: string, to: string, step_ns: number, services: Service[], file?: string, warnings?: string[],
 *   store: {spans: number, bytes: number, capacity: number, evicted: number}}} Overview
 * @typedef {{from: number, to: number, calls: number, errors: number, mean_ns: number}} Edge
 * @typedef {{nodes: {name: string, namespace?: string, kind: string}[], edges: Edge[], more: boolean}} ServiceMap
 * @typedef {{id: string, service: string, namespace?: string, name: string, detail: string, start: string, duration_ns: number,
 *   extent_ns: number, late_spans?: number, span_count: number, errors: number, services: string[], partial: boolean,
 *   longest: {id: string, service: string, namespace?: string, name: string, critical_ns: number}}} Summary
 * @typedef {{traces: Summary[], more: boolean}} Results
 * @typedef {Record<string, string | number | boolean | string[]>} Attributes
 * @typedef {{name: string, offset_ns: number, attributes: Attributes}} SpanEvent
 * @typedef {{id: string, parent?: string, depth: number, service: string, namespace?: string, name: string, detail: string, kind: string,
 *   failed: boolean, status: string, offset_ns: number, duration_ns: number, self_ns: number, critical_ns: number,
 *   after_response?: boolean, events?: SpanEvent[],
 *   path?: [number, number][], attributes: Attributes, resource: number, links?: {trace: string, span: string}[]}} Span
 * @typedef {{kind: string, span: number, text: string, duration_ns?: number}} Finding
 * @typedef {Summary & {spans: Span[], resources: Attributes[], findings: Finding[]}} Trace
 * @typedef {{pid: number, service: string, runtime: string, pod?: string, sdk?: boolean, note?: string, remedy?: string,
 *   recent: {calls: number, linked: number, carriers: {header: number, own_header: number, tcp_option: number, none: number}},
 *   limits?: {what: string, remedy?: string}[]}} Process
 * @typedef {{processes: Process[] | null, config: {tracing: boolean},
 *   samplers: {service: string, sampler: string, ratio: number}[] | null,
 *   features: {name: string, available: boolean, lost?: string, remedy?: string}[] | null}} Status
 */

/**
 * @param {string} path
 * @returns {Promise<any>}
 */
async function get(path) {
  let response;
  try {
    // A page that was opened as user:token@host may not pass that on in a URL. The browser remembers it.
    response = await fetch(new URL(path, location.origin + location.pathname));
  } catch {
    throw new Error("Underspan does not answer. Is it still running?");
  }
  if (!response.ok) {
    const why = (await response.text()).trim();
    throw new Error(why.charAt(0).toUpperCase() + why.slice(1) + ".");
  }
  return response.json();
}

/** @type {(window: string) => Promise<Overview>} */
export const getOverview = (window) => get(`api/services?${new URLSearchParams({ charts: "", window })}`);

/** @type {() => Promise<ServiceMap>} */
export const getMap = () => get("api/map");

/** @type {(query: URLSearchParams) => Promise<Results>} */
export const search = (query) => get(`api/traces?${query}`);

/** @type {(id: string) => string} */
export const tracePath = (id) => `api/traces/${encodeURIComponent(id)}`;

/** @type {(id: string) => Promise<Trace>} */
export const getTrace = (id) => get(tracePath(id));

/** @type {() => Promise<Status>} */
export const getStatus = () => get("status");
