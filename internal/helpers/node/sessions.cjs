// Finds the class of a client's HTTP/2 sessions, which is not exported.
"use strict";

/** @type {object | undefined} */
let prototype;

/** Makes a session that never connects. @returns {object} */
function findPrototype() {
  const socket = Object.assign(new (require("net").Socket)(), { connecting: true });
  const session = require("http2").connect("http://localhost", { createConnection: () => socket });
  session.on("error", () => {}).destroy();
  return Object.getPrototypeOf(session);
}

exports.sessionPrototype = () => prototype || (prototype = findPrototype());
