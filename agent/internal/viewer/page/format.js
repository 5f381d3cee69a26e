// Puts numbers into words.

/** @type {(value: number) => string} */
export const number = (value) => (value >= 1000 ? Math.round(value).toLocaleString("en") : String(Number(value.toPrecision(3))));

/** @param {number} nanos */
export function duration(nanos) {
  if (nanos === 0) return "0";
  if (nanos < 1e6) return `${number(nanos / 1e3)} µs`;
  if (nanos < 1e9) return `${number(nanos / 1e6)} ms`;
  return nanos < 120e9 ? `${number(nanos / 1e9)} s` : `${number(nanos / 60e9)} min`;
}

/** @param {number} share */
export function percent(share) {
  if (share > 0 && share < 0.001) return "<0.1%";
  return `${Number((100 * share).toFixed(1))}%`;
}

/** @type {(when: string | number) => string} */
export const clock = (when) => new Date(when).toLocaleTimeString("en-GB");

/** @type {(when: string) => string} */
export const day = (when) => new Date(when).toLocaleDateString("en-GB", { dateStyle: "medium" });

/** @type {(n: number, noun: string) => string} */
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

/**
 * A name of one word, such as GET, says too little without its detail.
 * @type {(s: {name: string, detail: string}) => string}
 */
export const label = (s) => (/[ /]/.test(s.name) || s.detail.startsWith(s.name) ? s.name : `${s.name} ${s.detail.replace(/^http:\/\//, "")}`.trim());

/**
 * The name of a service or a node, after its namespace if it has one.
 * @type {(s: {name: string, namespace?: string}) => string}
 */
export const qualified = (s) => (s.namespace ? `${s.namespace}/${s.name}` : s.name);

/** @type {(s: {service: string, namespace?: string}) => string} */
export const serviceOf = (s) => qualified({ name: s.service, namespace: s.namespace });

/**
 * What a search takes for this service alone. A bare name would find those of all namespaces.
 * @type {(s: {name: string, namespace?: string}, all: {name: string, namespace?: string}[]) => string}
 */
export const filterFor = (s, all) => (!s.namespace && all.some((other) => other.name === s.name && other.namespace) ? `/${s.name}` : qualified(s));
