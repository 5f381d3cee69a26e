// Asks the kernel's side for the header lines of a call. It answers in the local address of a socket that is never
// bound or connected. See bpf/hooks/questions.h.
"use strict";

const { descriptorOf, handleOf } = require("./kernel.cjs");

const ASKS = 9;
const QUESTION = 10;
/** The places of a question's words, behind those of a message. */
const [SERIAL, OFFSET, FLAGS, HEAD_LENGTH] = [8, 9, 10, 11];
const HEAD_AT = 48;
const MAX_HEAD = 32768;
const [TLS, HTTP2, AT_HEAD, FOR_REQUEST, FOR_MESSAGE] = [0x01, 0x04, 0x08, 0x10, 0x40];
const NOT_THIS_SOCKET = 2;
const MAX_LINES = 2048;
const LINES = /^(?:[a-z0-9-]+: [ -~]+\r\n)+$/;
/** For how long a refusal or a silence is taken to hold. */
const PAUSE_SECONDS = 1;

/** @typedef {{ greeting: number, until: number }} Pause */

/**
 * Returns a handle with a socket that has no address. libuv makes the socket as it binds, which fails for these.
 * @param {any} TCP @returns {any}
 */
function openSocket(TCP) {
  for (const [bind, address] of [["bind6", "ff02::1"], ["bind", "192.0.2.1"]]) {
    const handle = new TCP(0);
    handle.unref();
    if (handle[bind](address, 0, 0) < 0 && handle.fd >= 0) return handle;
    handle.close();
  }
  return undefined;
}

/** Returns the bytes of an address, as far as they are text. @param {string} address */
function textOf(address) {
  if (!address.includes(":")) return String.fromCharCode(...address.split(".").map(Number));
  let text = "";
  for (const group of address.split(":")) {
    const pair = parseInt(group, 16);
    text += String.fromCharCode(pair >> 8, pair & 0xff);
  }
  return text;
}

class Asker {
  /** @param {import("./helper.cjs").Helper} helper */
  constructor(helper) {
    this.helper = helper;
    this.question = Buffer.alloc(HEAD_AT + MAX_HEAD);
    this.words = new Int32Array(this.question.buffer, this.question.byteOffset, HEAD_AT / 4);
    /** @type {any} It is opened for the first call. */
    this.handle = undefined;
    /** After which greeting the kernel was told of the socket. */
    this.greeting = 0;
    /** @type {WeakMap<object, Pause>} By a call's handle, by this for all of them, and by the question for messages. */
    this.pauses = new WeakMap();
    helper.undo.push(() => void (this.handle && this.handle.close()));
  }

  /** @param {object} subject */
  pause(subject) {
    this.pauses.set(subject, { greeting: this.helper.kernel.greetings, until: process.uptime() + PAUSE_SECONDS });
  }

  /** @param {object} subject */
  isPaused(subject) {
    const pause = this.pauses.get(subject);
    return pause !== undefined && pause.greeting === this.helper.kernel.greetings && process.uptime() < pause.until;
  }

  /** Whether it is worth asking about a call on a socket. @param {any} socket */
  mayAsk(socket) {
    const handle = handleOf(socket);
    return Boolean(handle && handle.bind6) && handle.constructor.name === "TCP" && !this.isPaused(handle) && !this.isPaused(this);
  }

  /**
   * Returns the lines that a call is to get, or "". Each answer names a new span.
   * @param {any} socket One for which mayAsk holds.
   * @param {string} head The call's, spelled as in HTTP/1 and without the empty line.
   * @param {import("./helper.cjs").Scope} scope @param {boolean} isHTTP2
   */
  linesFor(socket, head, scope, isHTTP2) {
    const { words, helper } = this;
    if (head.length + 2 > MAX_HEAD || !this.introduce(handleOf(socket).constructor)) return "";
    helper.kernel.compose(words, QUESTION, descriptorOf(socket), 0, scope.request);
    words[FLAGS] = AT_HEAD | (socket.encrypted ? TLS : 0) | (isHTTP2 ? HTTP2 : 0) | (helper.serving ? FOR_REQUEST : 0);
    words[HEAD_LENGTH] = this.question.write(`${head}\r\n`, HEAD_AT, "latin1");
    return this.ask(handleOf(socket));
  }

  /**
   * Returns the names and values of the headers that an operation's messages are to get.
   * @param {import("./kernel.cjs").Served} operation @returns {string[][]}
   */
  headersFor(operation) {
    if (this.isPaused(this) || this.isPaused(this.question)) return [];
    // The socket to the broker is one of these.
    const tcp = this.handle || Reflect.get(process, "_getActiveHandles")().map(handleOf).find((/** @type {any} */ each) => each && each.bind6);
    if (!tcp || tcp.constructor.name !== "TCP" || !this.introduce(tcp.constructor)) {
      this.pause(this.question);
      return [];
    }
    this.helper.kernel.compose(this.words, QUESTION, -1, 0, operation);
    this.words[FLAGS] = FOR_MESSAGE;
    const lines = this.ask(this.question).split("\r\n").slice(0, -1);
    return lines.map((line) => [line.slice(0, line.indexOf(": ")), line.slice(line.indexOf(": ") + 2)]);
  }

  /** Returns the answer to the question, or "". @param {object} subject What a lasting refusal holds for. */
  ask(subject) {
    this.words[SERIAL] = (this.words[SERIAL] + 2) | 1;
    const { length, lines } = this.listen();
    this.words[0] = 0;
    if (length === NOT_THIS_SOCKET) this.pause(subject);
    if (!length) {
      this.greeting = 0;
      this.pause(this);
    }
    return lines.length === length && LINES.test(lines) ? lines : "";
  }

  /** Tells the kernel of the socket, unless it knows. Returns whether there is one. @param {any} TCP */
  introduce(TCP) {
    const { kernel } = this.helper;
    if (this.greeting === kernel.greetings) return true;
    this.handle = this.handle || openSocket(TCP);
    if (!this.handle) {
      this.pause(this);
      return false;
    }
    kernel.compose(this.words, ASKS, this.handle.fd, 0);
    kernel.send(this.words);
    this.greeting = kernel.greetings;
    return true;
  }

  /** Gathers the answer. Its length is 0 if there is none, or if its agent went away in the middle. */
  listen() {
    let [length, lines] = [0, ""];
    do {
      const name = { address: "", port: 0 };
      this.words[OFFSET] = lines.length;
      this.handle.getsockname(name);
      if (!name.port || name.port > MAX_LINES || (lines && name.port !== length)) return { length: 0, lines: "" };
      length = name.port;
      lines += textOf(name.address);
    } while (length > NOT_THIS_SOCKET && lines.length < length);
    return { length, lines: lines.slice(0, length) };
  }
}

/** @type {WeakMap<object, Asker>} */
const askers = new WeakMap();

/** The kernel knows one for each process. @param {import("./helper.cjs").Helper} helper */
function askerOf(helper) {
  const asker = askers.get(helper) || new Asker(helper);
  askers.set(helper, asker);
  return asker;
}

module.exports = { Asker, askerOf };
