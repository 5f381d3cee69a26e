// Follows the calls of undici, which fetch is made of. A pool queues a call with its handler.
"use strict";

const { NOBODY, isObject, onceEach, underSymbols } = require("../helper.cjs");

const BASE_FILE = /\/undici\/lib\/(dispatcher\/)?dispatcher-base\.js$/;

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followUndici(helper) {
  const { owners } = helper;

  /** A handler that two requests have used tells nothing. @param {any} handler */
  function scopeOfHandler(handler) {
    const scope = helper.own(handler);
    if (scope && scope !== helper.current() && helper.current().request) owners.set(handler, NOBODY);
    return owners.get(handler);
  }

  const followBase = onceEach((base) => {
    helper.intercept(base, "dispatch", (_, [, handler]) => scopeOfHandler(handler));
    // A pool goes on with its queue from within the call that made room.
    helper.intercept(base, "emit", (_, [event]) => (event === "drain" && helper.serving ? NOBODY : undefined));
  });

  /** Follows all dispatchers of the same copy of undici, through the class that they have in common. @param {unknown} dispatcher */
  function followKin(dispatcher) {
    for (let base = dispatcher; isObject(base); base = Object.getPrototypeOf(base)) {
      if (["dispatch", "closed"].every((name) => Object.getOwnPropertyDescriptor(base, name))) followBase(base);
    }
  }
  const followSocket = onceEach((socket) => underSymbols(socket, /^client$/).forEach(followKin));

  // No module exports the built-in classes, and a bundler hides the others. Pools that are warm are found through
  // the global dispatcher or the loaded files, and all others through their first socket.
  underSymbols(globalThis, /^undici\.globalDispatcher\./).forEach(followKin);
  helper.onLoad(BASE_FILE, (base) => followKin(base.prototype));
  helper.subscribe("undici:client:connected", ({ socket }) => followSocket(socket));
  helper.subscribe("undici:request:create", ({ request }) => helper.own(request));
  helper.subscribe("undici:client:sendHeaders", ({ request, socket }) => {
    followSocket(socket);
    helper.outletOf(socket).next = owners.get(request) || NOBODY;
  });
};
