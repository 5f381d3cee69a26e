// Adds the lines that the kernel's side gives to the calls of http, https, undici and http2. They go into a copy of
// the head as that leaves the library, so the application's objects stay as they are, and a retry starts afresh.
"use strict";

const { askerOf } = require("../asker.cjs");
const { NOBODY, isObject, onceEach, underSymbols } = require("../helper.cjs");
const { sessionPrototype } = require("../sessions.cjs");

/** @typedef {import("../helper.cjs").Helper} Helper */

/** How http2 hands nghttp2 a field: the name, the value and a flag. */
const FIELD = /([^\0]+)\0([^\0\n]*)\0[^]/y;
const NEVER_INDEXED = "\x01";

/** @typedef {import("../asker.cjs").Asker} Asker */

/** @param {Helper} helper @param {Asker} asker */
function writeHTTP1(helper, asker) {
  const { kernel, owners } = helper;
  const sockets = require("net").Socket.prototype;

  /**
   * Returns data with the lines behind the head, if it begins with that.
   * @param {any} socket @param {unknown} data @param {string} head @param {object} call
   */
  function withLines(socket, data, head, call) {
    if (typeof data !== "string" || !asker.mayAsk(socket) || !data.startsWith(head)) return data;
    const lines = asker.linesFor(socket, head, owners.get(call) || NOBODY, false);
    return lines ? head + lines + data.slice(head.length) : data;
  }

  /** @type {WeakMap<object, number>} The calls whose head has yet to leave, with the greeting since which that is known. */
  const unsent = new WeakMap();
  helper.intercept(require("http").ClientRequest.prototype, "_storeHeader", (call) => void (isObject(call) && unsent.set(call, kernel.greetings)));
  // Only here is a new socket connected.
  helper.intercept(sockets, "_writeGeneric", (socket, args) => {
    const call = socket && socket._httpMessage;
    if (!call || socket.connecting || unsent.get(call) !== kernel.greetings) return;
    unsent.delete(call);
    if (typeof call._header !== "string") return;
    const [isVector, data] = args;
    const first = isVector ? data[0].chunk : data;
    const chunk = withLines(socket, first, call._header.slice(0, -2), call);
    if (chunk !== first) args[1] = isVector ? [{ ...data[0], chunk }, ...data.slice(1)] : chunk;
  });

  /** @type {WeakMap<object, { head: string, call: object, greeting: number }>} What undici writes next to a socket. */
  const announced = new WeakMap();
  helper.subscribe("undici:client:sendHeaders", ({ request, headers, socket }) => {
    if (isObject(socket) && typeof headers === "string") announced.set(socket, { head: headers, call: request, greeting: kernel.greetings });
  });
  helper.intercept(sockets, "write", (socket, args) => {
    const next = announced.get(socket);
    if (!next) return;
    announced.delete(socket);
    if (next.greeting === kernel.greetings) args[0] = withLines(socket, args[0], next.head, next.call);
  });
}

/** Spells a list of fields as a head of HTTP/1. Returns "" if it is not understood. @param {string} list @param {number} count */
function headOf(list, count) {
  let [method, path, lines, found, end] = ["", "", "", 0, 0];
  FIELD.lastIndex = 0;
  for (let field; (field = FIELD.exec(list)); found++, end = FIELD.lastIndex) {
    const [, name, value] = field;
    if (name === ":method") method = value;
    else if (name === ":path") path = value;
    else if (name[0] !== ":") lines += `${name}: ${value}\r\n`;
  }
  return found === count && end === list.length ? `${method} ${path} HTTP/1.1\r\n${lines}` : "";
}

/** @param {Helper} helper @param {Asker} asker */
function writeHTTP2(helper, asker) {
  /** @type {WeakMap<object, any>} The session of each native handle. */
  const sessions = new WeakMap();

  const followHandles = onceEach((prototype) =>
    helper.intercept(prototype, "request", (handle, args) => {
      const session = sessions.get(handle);
      const socket = session && session.socket;
      const [list, count] = Array.isArray(args[0]) ? args[0] : [];
      const head = typeof list === "string" && asker.mayAsk(socket) && headOf(list, count);
      const lines = head && asker.linesFor(socket, head, helper.current(), true);
      if (!lines) return;
      const fields = lines.split("\r\n").slice(0, -1);
      args[0] = [list + fields.map((line) => `${line.replace(": ", "\0")}\0${NEVER_INDEXED}`).join(""), count + fields.length];
    }),
  );
  /** @param {any} session */
  function findHandle(session) {
    const [handle] = underSymbols(session, /^kHandle$/);
    if (!isObject(handle)) return;
    sessions.set(handle, session);
    followHandles(Object.getPrototypeOf(handle));
  }
  const followSession = onceEach((session) => {
    // The calls that wait for the connection are made by a later listener.
    if (session.connecting) session.prependOnceListener("connect", () => helper.safely(findHandle, session));
    else findHandle(session);
  });
  const prototype = sessionPrototype();
  helper.intercept(prototype, "request", (session) => void (Object.prototype.isPrototypeOf.call(prototype, session) && followSession(session)));
}

/** @param {Helper} helper */
module.exports = function writeHeaders(helper) {
  const asker = askerOf(helper);
  writeHTTP1(helper, asker);
  writeHTTP2(helper, asker);
};
