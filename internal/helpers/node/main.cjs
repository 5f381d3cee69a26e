// Starts Underspan's helper for Node, which tells the kernel which request each call is made for.
// script.go joins these files. Their syntax is that of Node 10, so that an old Node still starts.
"use strict";

const { Helper } = require("./helper.cjs");
const { withdraw } = require("./preload.cjs");

/**
 * What a process keeps from one version of the helper to the next. Every version reads it, so it may only grow.
 * @typedef {object} Resident
 * @property {import("./wrappers.cjs").Slots} slots
 * @property {{ version: string, failure?: Error, wake(lifeline: string): void, retire(): number[] }} [helper]
 */

// The first release's helper has the key without a number. It sleeps once its own agent is gone.
const KEY = Symbol.for("underspan.helper.2");
const OLDEST_NODE = 18;

/**
 * Wakes the helper that an earlier agent left if it is this version, and otherwise puts this one in its place.
 * @param {object} launch
 * @param {string} launch.version
 * @param {(() => (helper: Helper) => void)[]} launch.parts Each loads a file in parts/.
 * @param {string} [launch.file] Where the script lies, if an option has loaded it.
 * @param {string} [launch.directory] Where the lifeline lies.
 */
exports.start = function start({ version, parts, file, directory }) {
  withdraw(file);
  const { node, bun, deno } = process.versions;
  if (!directory || parseInt(node) < OLDEST_NODE || bun || deno) return;
  const lifeline = `${directory}/node`;
  if (!require("fs").statSync(lifeline).isFIFO()) return;

  if (!(KEY in process)) Object.defineProperty(process, KEY, { value: { slots: new WeakMap() } });
  /** @type {Resident} */
  const resident = Reflect.get(process, KEY);
  const earlier = resident.helper;
  if (earlier && earlier.version === version && !earlier.failure) return earlier.wake(lifeline);

  const helper = new Helper(version, resident.slots, file);
  resident.helper = helper;
  // An earlier agent that is still alive is served by this helper too.
  for (const held of earlier ? earlier.retire() : []) helper.lifelines.adopt(held);
  helper.wake(lifeline);
  for (const part of parts) helper.safely(() => part()(helper));
  helper.safely(() => helper.search());
  // A program that is starting loads its libraries next.
  helper.searchedAt = -Infinity;
};
