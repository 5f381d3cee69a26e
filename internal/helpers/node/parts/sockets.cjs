// Says for whom each connect and each write of a client's socket is.
// A socket outlives the request that opened it, and then works for others. So its callbacks get no request.
"use strict";

const { NOBODY, isObject, onceEach } = require("../helper.cjs");
const { handleOf } = require("../kernel.cjs");

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followSockets(helper) {
  const { kernel, owners } = helper;
  const sockets = require("net").Socket.prototype;

  const followDials = onceEach((tcp) => {
    for (const name of ["connect", "connect6"]) {
      helper.intercept(tcp, name, () => (helper.serving ? kernel.dial(helper.current().dialer) : undefined));
    }
  });
  helper.intercept(
    sockets,
    "connect",
    () => (helper.serving ? { dialer: helper.current().request } : undefined),
    (socket) => {
      // It may be the first of a library that has been loaded late.
      helper.search();
      const handle = handleOf(socket);
      if (handle && handle.connect6) followDials(Object.getPrototypeOf(handle));
    },
  );
  helper.intercept(require("tls").TLSSocket.prototype, "_wrapHandle", () => (helper.serving ? NOBODY : undefined));

  /** @param {unknown} socket */
  const isClient = (socket) => helper.serving && isObject(socket) && !socket.server && !socket._isStdio;

  /** @param {any} socket @param {any[]} args */
  function noteWriter(socket, [data]) {
    if (!isClient(socket) || !data || typeof data === "function") return;
    const outlet = helper.outletOf(socket);
    // A call of http's that has no owner was made before the helper came.
    const writer = outlet.next || (socket._httpMessage ? owners.get(socket._httpMessage) || NOBODY : helper.current());
    // Bytes that wait are sent together, and later.
    outlet.writer = socket.writableLength === 0 || outlet.writer === writer ? writer : NOBODY;
    outlet.next = undefined;
  }
  helper.intercept(sockets, "write", noteWriter);
  helper.intercept(sockets, "end", noteWriter);
  helper.intercept(sockets, "_writeGeneric", (socket) => {
    if (!isClient(socket)) return undefined;
    const outlet = helper.outletOf(socket);
    const { request } = outlet.writer || NOBODY;
    if (!socket.connecting && (request || !outlet.cleared)) {
      kernel.call(socket, 0, request);
      outlet.cleared = !request;
    }
    return NOBODY;
  });
};
