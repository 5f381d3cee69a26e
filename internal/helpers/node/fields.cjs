// Tells the fields of each stream of an HTTP/2 session that is older than the agent, which lacks its HPACK tables.
"use strict";

const { writeSync } = require("fs");
const { descriptorOf } = require("./kernel.cjs");

/** @typedef {import("./helper.cjs").Helper} Helper */

// The verbs are those of bpf/runtimes/helpers/reports.h.
const REQUEST_FIELDS = 16;
const RESPONSE_FIELDS = 17;
const FIELDS_AT = 32;
const MAX_REPORT = 8191;
const NAMES = new Set([":method", ":scheme", ":authority", ":path", ":status", "content-type", "user-agent", "grpc-status"]);

/** @type {WeakMap<object, number>} After which greeting a session began. */
const beginnings = new WeakMap();
/** @type {Buffer | undefined} */
let buffer;

/** @param {Helper} helper @param {object} session */
function begins(helper, session) {
  beginnings.set(session, helper.kernel.greetings);
}

/** @param {Helper} helper @param {object} session */
const isOlder = (helper, session) => beginnings.get(session) !== helper.kernel.greetings;

/** Returns those fields of some blocks that the agent has a use for. @param {...any} blocks */
function fieldsOf(...blocks) {
  /** @type {Map<string, string>} */
  const fields = new Map();
  for (const block of blocks) {
    for (const key in block) {
      const name = key.toLowerCase();
      const value = NAMES.has(name) && (Array.isArray(block[key]) ? block[key][0] : block[key]);
      if (typeof value === "string" || typeof value === "number") fields.set(name, `${value}`);
    }
  }
  return fields;
}

/** @param {Helper} helper @param {number} verb @param {any} session @param {number} id @param {Map<string, string>} fields */
function report({ kernel }, verb, session, id, fields) {
  if (session.destroyed) return;
  buffer = buffer || Buffer.alloc(FIELDS_AT + MAX_REPORT);
  kernel.compose(new Int32Array(buffer.buffer, buffer.byteOffset, FIELDS_AT / 4), verb, descriptorOf(session.socket), id);
  let end = FIELDS_AT;
  for (const [name, value] of fields) {
    if (end + 4 + name.length + value.length > buffer.length) continue;
    end = buffer.writeUInt16LE(value.length, buffer.writeUInt16LE(name.length, end));
    end += buffer.write(name + value, end, "latin1");
  }
  writeSync(kernel.channel, buffer, 0, end);
}

/** Takes a stream that a server has been given. @param {Helper} helper @param {any} stream @param {unknown} headers */
function served(helper, stream, headers) {
  const { session, id } = stream;
  if (!isOlder(helper, session)) return;
  report(helper, REQUEST_FIELDS, session, id, fieldsOf(headers));
  let told = false;
  /** @param {boolean} closed */
  function tell(closed) {
    const fields = fieldsOf(stream.sentHeaders, stream.sentTrailers);
    // Trailers come after the end of the body.
    if (told || (!closed && !fields.has("grpc-status") && /grpc/i.test(fields.get("content-type") || ""))) return;
    told = true;
    report(helper, RESPONSE_FIELDS, session, id, fields);
  }
  stream.once("finish", () => helper.safely(tell, false)).once("close", () => helper.safely(tell, true));
}

/** Takes a stream that a client has opened. @param {Helper} helper @param {any} session @param {any} stream */
function called(helper, session, stream) {
  const { id } = stream;
  if (stream.pending || id === 1) begins(helper, session);
  if (!isOlder(helper, session)) return;
  report(helper, REQUEST_FIELDS, session, id, fieldsOf(stream.sentHeaders));
  /** @param {unknown} headers */
  const tell = (headers) => helper.safely(() => report(helper, RESPONSE_FIELDS, session, id, fieldsOf(headers)));
  // The application may change the object.
  stream.prependOnceListener("response", tell).prependOnceListener("trailers", tell);
}

module.exports = { begins, called, served };
