// Says for whom a name is looked up. A thread of libuv's sends the queries, so the kernel goes by their first label, which
// stays the same in each domain that is searched.
"use strict";

/** The milliseconds for which a lookup whose end is not seen may last. */
const PATIENCE = 60000;
/** The most labels that are followed at once. */
const MAX_OPEN = 1024;

/** As in bpf/driver/datagrams.h. @param {string} name */
function hashOf(name) {
  let hash = 0;
  for (let i = 0; i < name.length && i < 63 && name[i] !== "."; i++) hash = (hash * 31 + (name.charCodeAt(i) | 0x20)) | 0;
  return hash | 2;
}

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followLookups(helper) {
  const dns = require("dns");
  /** @type {Map<number, { count: number, request?: import("../kernel.cjs").Served }>} The lookups in flight. */
  const open = new Map();
  let doubtedUntil = -Infinity;

  helper.intercept(dns, "lookup", (_, args) => {
    const callback = args[args.length - 1];
    if (typeof args[0] !== "string" || typeof callback !== "function") return;
    const label = hashOf(args[0]);
    if (open.size >= MAX_OPEN && !open.has(label)) {
      doubtedUntil = Date.now() + PATIENCE;
      return;
    }
    const scope = helper.current();
    const request = Date.now() > doubtedUntil ? scope.request || scope.dialer : undefined;
    const lookups = open.get(label) || { count: 0, request };
    if (lookups.request !== request) lookups.request = undefined;
    lookups.count++;
    open.set(label, lookups);
    if (helper.serving) helper.kernel.lookUp(label, lookups.request);

    /** @this {any} @param {any[]} results */
    args[args.length - 1] = function lookedUp(...results) {
      if (--lookups.count === 0 && open.delete(label) && helper.serving) helper.safely(() => helper.kernel.lookUp(label));
      return Reflect.apply(callback, this, results);
    };
  });

  // To wait for its promise would hide a rejection that nobody handles.
  helper.intercept(dns.promises, "lookup", (_, [name]) => {
    const lookups = typeof name === "string" && open.get(hashOf(name));
    doubtedUntil = Date.now() + PATIENCE;
    if (!lookups) return;
    lookups.request = undefined;
    helper.kernel.lookUp(hashOf(name));
  });
};
