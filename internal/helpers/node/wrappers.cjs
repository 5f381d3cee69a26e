// Wraps methods, each once for the life of the process. A wrapper cannot be taken off, since the application may
// have put its own around it. So all that it does is in a slot, which a later version of the helper fills anew.
"use strict";

/** @typedef {(method: Function, self: any, args: any[]) => any} Around */
/** @typedef {{ around: Around }} Slot */
/** @typedef {WeakMap<object, Map<string, Slot>>} Slots The slots of each prototype, by the method's name. */

/** @param {any} prototype @param {string} name @returns {Slot} */
function wrap(prototype, name) {
  /** @type {Slot} */
  const slot = { around: Reflect.apply };
  const own = Object.getOwnPropertyDescriptor(prototype, name);
  /** @this {any} @param {any[]} args */
  function intercepted(...args) {
    // An inherited method is looked up each time, as the application may replace it later.
    return slot.around(own ? own.value : Object.getPrototypeOf(prototype)[name], this, args);
  }
  Object.defineProperty(intercepted, "name", { value: name });
  Object.defineProperty(intercepted, "length", { value: prototype[name].length });
  // Such as the one that tells promisify what the results are called.
  for (const key of Object.getOwnPropertySymbols(prototype[name])) Reflect.set(intercepted, key, prototype[name][key]);
  Object.defineProperty(prototype, name, { value: intercepted, writable: true, configurable: true });
  return slot;
}

/**
 * Returns the slot of a method, or nothing if there is no plain method of that name.
 * @param {Slots} slots @param {any} prototype @param {string} name @returns {Slot | undefined}
 */
exports.slotOf = function slotOf(slots, prototype, name) {
  const own = Object.getOwnPropertyDescriptor(prototype, name);
  if (typeof (own ? own.value : prototype[name]) !== "function") return undefined;
  const methods = slots.get(prototype) || new Map();
  slots.set(prototype, methods);
  if (!methods.has(name)) methods.set(name, wrap(prototype, name));
  return methods.get(name);
};
