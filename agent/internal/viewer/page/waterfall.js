// A trace's spans as a tree of bars. Only the rows in view exist, so a long trace costs no more than a short one.

import { colour, html, serviceName } from "./dom.js";
import { duration, label, serviceOf } from "./format.js";

const rowHeight = 28; // as in style.css
const spareRows = 10;
const maxIndent = 12;
const maxStretches = 200;
export const maxEvents = 128;
/** Work after a response can come thousands of times later than the request took, which still gets this share of the width. */
const requestShare = 0.75; // as in style.css

/** @type {Record<string, string>} */
const arrows = { client: "→ ", producer: "→ ", consumer: "← " };

export class Waterfall {
  /** @type {Set<number>} */
  #folded = new Set();
  /** @type {number[]} the indexes of the spans that no fold hides */
  #rows = [];
  #selected = 0;
  #trace;
  /** Whether the scale changes at the end of the request. */
  #broken;
  #onSelect;
  #body = html("div", { class: "rows" });
  #tree = html("div", { class: "tree", role: "tree", tabindex: 0, "aria-label": "Spans" }, this.#body);

  /**
   * @param {import("./api.js").Trace} trace
   * @param {(span: import("./api.js").Span) => void} onSelect
   */
  constructor(trace, onSelect) {
    this.#trace = trace;
    this.#onSelect = onSelect;
    this.#broken = trace.duration_ns < requestShare * trace.extent_ns;
    const middle = this.#broken ? trace.duration_ns : trace.extent_ns / 2;
    const ticks = [0, middle, trace.extent_ns].map((time) => html("span", {}, duration(time)));
    const columns = [html("span", {}, "Span"), html("span", { class: "time" }, "Total"), html("span", { class: "time spare" }, "Self")];
    const head = html("div", { class: "row head" }, ...columns, html("span", { class: "axis" }, ...ticks));
    this.element = html("div", { class: `card waterfall${this.#broken ? " broken" : ""}` }, head, this.#tree);
    this.#tree.addEventListener("scroll", () => this.#draw());
    this.#tree.addEventListener("keydown", (event) => this.#press(event));
    new ResizeObserver(() => this.#draw()).observe(this.#tree);
  }

  /**
   * Brings a span into view, and puts the keyboard on it.
   * @param {number} index
   */
  select(index) {
    const { spans } = this.#trace;
    for (let above = index; above >= 0; ) this.#folded.delete((above = this.#parent(above)));
    this.#rows = [];
    for (let i = 0, hidden = Infinity; i < spans.length; i++) {
      if (spans[i].depth > hidden) continue;
      hidden = this.#folded.has(i) ? spans[i].depth : Infinity;
      this.#rows.push(i);
    }
    this.#selected = index;
    this.#body.style.height = `${this.#rows.length * rowHeight}px`;
    const top = this.#rows.indexOf(index) * rowHeight;
    this.#tree.scrollTop = Math.min(Math.max(this.#tree.scrollTop, top + rowHeight - this.#tree.clientHeight), top);
    this.#tree.setAttribute("aria-activedescendant", `span-${index}`);
    this.#tree.focus({ preventScroll: true });
    this.#draw();
    this.#onSelect(spans[index]);
  }

  /** @param {number} index */
  #parent(index) {
    const { spans } = this.#trace;
    let above = index - 1;
    while (above >= 0 && spans[above].depth >= spans[index].depth) above--;
    return above;
  }

  /** @param {number} index */
  #hasChildren(index) {
    return this.#trace.spans[index + 1]?.depth > this.#trace.spans[index].depth;
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const now = this.#selected;
    const page = Math.floor(this.#tree.clientHeight / rowHeight) - 1;
    /** @type {Record<string, number>} */
    const steps = { ArrowDown: 1, j: 1, ArrowUp: -1, k: -1, PageDown: page, PageUp: -page, End: Infinity, Home: -Infinity };
    let next = now;
    if (event.key in steps) {
      next = this.#rows[Math.min(Math.max(this.#rows.indexOf(now) + steps[event.key], 0), this.#rows.length - 1)];
    } else if (event.key === "ArrowRight") {
      if (!this.#folded.delete(now) && this.#hasChildren(now)) next++;
    } else if (event.key === "ArrowLeft") {
      if (this.#hasChildren(now) && !this.#folded.has(now)) this.#folded.add(now);
      else if (this.#parent(now) >= 0) next = this.#parent(now);
    } else {
      return;
    }
    event.preventDefault();
    this.select(next);
  }

  #draw() {
    const first = Math.max(Math.floor(this.#tree.scrollTop / rowHeight) - spareRows, 0);
    const count = Math.ceil(this.#tree.clientHeight / rowHeight) + 2 * spareRows;
    this.#body.style.paddingTop = `${first * rowHeight}px`;
    this.#body.replaceChildren(...this.#rows.slice(first, first + count).map((index) => this.#row(index)));
  }

  /**
   * Returns a time's place, in percent of the width.
   * @param {number} time
   */
  #place(time) {
    const { duration_ns: request, extent_ns: whole } = this.#trace;
    const at = Math.min(Math.max(time, 0), whole);
    if (!this.#broken) return (100 * at) / (whole || 1);
    if (at <= request) return (100 * requestShare * at) / (request || 1);
    return 100 * (requestShare + ((1 - requestShare) * (at - request)) / (whole - request));
  }

  /**
   * @param {string} kind
   * @param {number} from
   * @param {number} to
   */
  #bar(kind, from, to) {
    const bar = html("i", { class: kind });
    bar.style.left = `${this.#place(from)}%`;
    bar.style.width = `${this.#place(to) - this.#place(from)}%`;
    return bar;
  }

  /** @param {number} index */
  #row(index) {
    const span = this.#trace.spans[index];
    const open = this.#hasChildren(index) ? !this.#folded.has(index) : undefined;
    const fold = html("span", { class: "fold", "aria-hidden": "true" }, open !== undefined && (open ? "▾" : "▸"));
    fold.style.marginLeft = `calc(var(--indent) * ${Math.min(span.depth, maxIndent)})`;
    const resent = span.attributes["underspan.tcp.retransmissions"];
    const text = "db.query.text" in span.attributes ? span.detail : label(span);
    const row = html(
      "div",
      {
        class: "row",
        id: `span-${index}`,
        role: "treeitem",
        "aria-level": span.depth + 1,
        "aria-selected": String(index === this.#selected),
        "aria-expanded": open?.toString(),
      },
      html(
        "span",
        { class: "name", title: `${serviceOf(span)}: ${text}` },
        fold,
        serviceName(serviceOf(span)),
        html("span", { class: "text" }, arrows[span.kind], text),
        span.failed && html("span", { class: "badge" }, span.status || "failed"),
        span.after_response && html("span", { class: "badge late spare" }, "after response"),
        resent !== undefined && html("span", { class: "badge warn" }, `${resent} resent`),
      ),
      html("span", { class: "time" }, duration(span.duration_ns)),
      html("span", { class: "time spare faint" }, duration(span.self_ns)),
      html(
        "span",
        { class: `track ${span.failed ? "failed" : colour(serviceOf(span))}` },
        this.#bar(span.after_response ? "late" : "whole", span.offset_ns, span.offset_ns + span.duration_ns),
        ...(span.path ?? [])
          .filter(([from, to]) => (to - from) * maxStretches * 5 >= this.#trace.duration_ns)
          .slice(0, maxStretches)
          .map(([from, to]) => this.#bar("critical", from, to)),
        ...(span.events ?? []).slice(0, maxEvents).map((e) => this.#bar("event", e.offset_ns, e.offset_ns)),
      ),
    );
    row.addEventListener("click", (event) => {
      if (event.target === fold && open !== undefined && !this.#folded.delete(index)) this.#folded.add(index);
      this.select(index);
    });
    return row;
  }
}
