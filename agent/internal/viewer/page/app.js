// Shows the view that the address names. All state is in the address, so that any view can be shared.

import { html, notice } from "./dom.js";
import { mapView } from "./map.js";
import { processesView } from "./processes.js";
import { searchView } from "./search.js";
import { servicesView } from "./services.js";
import { traceView } from "./trace.js";

/**
 * @typedef {{title: string, content: HTMLElement, live?: boolean, mounted?: () => void}} View
 */

/** @type {Map<string, (query: URLSearchParams, id: string) => Promise<View>>} */
const views = new Map([
  ["services", servicesView],
  ["map", mapView],
  ["search", searchView],
  ["processes", processesView],
  ["trace", traceView],
]);

const refreshMillis = 5000;
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const focusable = () => /** @type {HTMLElement[]} */ ([...main.querySelectorAll("a, input, select, button")]);

let turn = 0;
let timer = 0;
let shown = "";

/** @param {boolean} refresh */
async function show(refresh) {
  const mine = ++turn;
  clearTimeout(timer);
  const [, path = "", query = ""] = /^#\/([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  const [name, id = ""] = (path || "services").split("/");
  /** @type {View} */
  let view;
  try {
    const make = views.get(name);
    if (!make) throw new Error("There is no such view.");
    view = await make(new URLSearchParams(query), id);
  } catch (error) {
    view = { title: "Error", content: html("div", {}, notice(/** @type {Error} */ (error).message)), live: refresh };
  }
  if (mine !== turn) return;

  const focused = focusable().indexOf(/** @type {HTMLElement} */ (document.activeElement));
  const sideways = main.querySelector(".scroll")?.scrollLeft ?? 0;
  main.replaceChildren(view.content);
  main.dataset.view = name;
  document.title = `${view.title} · Underspan`;
  for (const tab of /** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll("nav a"))) {
    tab.setAttribute("aria-current", tab.dataset.view === name ? "page" : "false");
  }
  if (path === shown) {
    focusable()[focused]?.focus({ preventScroll: true });
    main.querySelector(".scroll")?.scrollTo(sideways, 0);
  } else {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  shown = path;
  view.mounted?.();
  if (view.live) timer = setTimeout(tick, refreshMillis);
}

// Nothing moves under a reader who is aiming at a link or selecting text.
function tick() {
  if (document.hidden || main.querySelector("a:hover") || getSelection()?.isCollapsed === false) {
    timer = setTimeout(tick, refreshMillis);
  } else {
    show(true);
  }
}

/** @param {string | null} theme */
function setTheme(theme) {
  if (theme) document.documentElement.dataset.theme = theme;
}

document.querySelector("#theme")?.addEventListener("click", () => {
  const now = document.documentElement.dataset.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  const theme = now === "dark" ? "light" : "dark";
  setTheme(theme);
  localStorage.setItem("theme", theme);
});

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  const field = main.querySelector("input");
  if (field) field.focus();
  else location.hash = "#/search";
});

addEventListener("hashchange", () => show(false));
show(false);
setTheme(localStorage.getItem("theme"));
