// Builds elements. A string only ever becomes a text node or an attribute's value.

/**
 * @typedef {Node | string | false | undefined} Child
 * @typedef {Record<string, string | number | boolean | undefined>} Props
 */

/**
 * @template {Element} T
 * @param {T} element
 * @param {Props} props
 * @param {Child[]} children
 */
function fill(element, props, children) {
  for (const [name, value] of Object.entries(props)) {
    if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : String(value));
  }
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Props} props
 * @param {...Child} children
 */
export const html = (tag, props = {}, ...children) => fill(document.createElement(tag), props, children);

/**
 * @template {keyof SVGElementTagNameMap} K
 * @param {K} tag
 * @param {Props} props
 * @param {...Child} children
 */
export const svg = (tag, props = {}, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), props, children);

/**
 * A title that ends in "#" is that of numbers, and one that ends in "?" is left out of a narrow window.
 * @param {string[]} titles
 * @param {Child[][]} rows
 */
export function table(titles, rows) {
  const kinds = titles.map((title) => `${title.includes("#") ? "number" : "words"}${title.endsWith("?") ? " spare" : ""}`);
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, ...titles.map((title, i) => html("th", { scope: "col", class: kinds[i] }, title.replace(/[#?]+$/, ""))))),
    html("tbody", {}, ...rows.map((row) => html("tr", {}, ...row.map((cell, i) => html("td", { class: kinds[i] }, cell))))),
  );
}

/** @type {(text: string) => HTMLElement} */
export const notice = (text) => html("p", { class: "notice", role: "alert" }, text);

/** @type {(view: string, query?: Record<string, string>) => string} */
export const link = (view, query) => `#/${view}${query ? `?${new URLSearchParams(query)}` : ""}`;

const colours = 8;

/** @type {Map<string, number>} */
const colourByService = new Map();

/**
 * Returns the class that gives a service its colour. That follows from its name, unless another of the first eight has it.
 * @param {string} service
 */
export function colour(service) {
  if (colourByService.size >= 1024) colourByService.clear();
  if (!colourByService.has(service)) {
    let choice = [...service].reduce((hash, letter) => (31 * hash + letter.charCodeAt(0)) % 65521, 0) % colours;
    while (colourByService.size < colours && [...colourByService.values()].includes(choice)) choice = (choice + 1) % colours;
    colourByService.set(service, choice);
  }
  return `c${colourByService.get(service)}`;
}

/** @type {(service: string) => HTMLElement} */
export const serviceName = (service) => html("span", { class: `service ${colour(service)}` }, html("bdi", {}, service));
