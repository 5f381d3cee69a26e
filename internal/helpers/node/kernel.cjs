// Speaks to the kernel's side, by writing to /dev/null.
"use strict";

const { openSync, writeSync, constants } = require("fs");
const { close } = require("./lifelines.cjs");

/**
 * A request that this process serves. It has a stream if it is HTTP/2's.
 * The number is the low half of its name, which the streams of a session share.
 * @typedef {{ socket: any, stream?: import("http2").Http2Stream, id: number, number: number }} Served
 */
/**
 * What is known of a served socket or session: its latest request, its descriptor, and after which greeting the
 * kernel was told where its name lies.
 * @typedef {{ latest?: Served, descriptor: number, greeting?: number }} Inlet
 */

// The verbs and the layout are those of bpf/runtimes/helpers/messages.h.
const MAGIC = 0x32485355;
const HELLO = 1;
const CALL = 2;
const DIAL = 3;
const NAMES_BEHIND = 7;
const FAILED = 8;
const ROUTE = 11;
const MESSAGE_BYTES = 32;
const MAX_ITEMS = 8191;
const MAX_ROUTE = 1024;
/** Requests on a higher descriptor have no name, and cannot be referred to once they have ended. */
const NAMED_DESCRIPTORS = 65536;

/** Returns the handle below any TLS. @param {any} socket @returns {any} */
function handleOf(socket) {
  let handle = socket && socket._handle;
  while (handle && handle._parent) handle = handle._parent;
  return handle;
}

/** @param {any} socket @returns {number} */
function descriptorOf(socket) {
  const handle = handleOf(socket);
  return handle && handle.fd >= 0 ? handle.fd : -1;
}

class Kernel {
  constructor() {
    this.channel = openSync("/dev/null", constants.O_WRONLY | constants.O_DSYNC);
    // Behind the message lies, for each descriptor, the name of the request that is served on it.
    this.message = new Int32Array(MESSAGE_BYTES / 4 + 2 * NAMED_DESCRIPTORS);
    this.routeMessage = new Int32Array((MESSAGE_BYTES + MAX_ROUTE) / 4);
    this.routeBytes = Buffer.from(this.routeMessage.buffer);
    this.itemsMessage = new Int32Array((MESSAGE_BYTES + MAX_ITEMS + 1) / 4);
    /** Where the items for operate go. */
    this.items = Buffer.from(this.itemsMessage.buffer, MESSAGE_BYTES, MAX_ITEMS);
    // The high half of every name, which tells it from those of other threads and of earlier programs.
    this.family = (Math.random() * 2 ** 32) | 1;
    /** @type {WeakMap<object, Inlet>} */
    this.inlets = new WeakMap();
    /** @type {Set<number>} The descriptors of which the kernel has been told a request. */
    this.spoken = new Set();
    this.greetings = 0;
    this.lastNumber = 0;
  }

  /**
   * @param {number} verb @param {number} socket @param {number} stream @param {Served} [request]
   * @param {number} [offset] What the message holds in the place of a request's name.
   */
  tell(verb, socket, stream, request, offset) {
    this.compose(this.message, verb, socket, stream, request, offset);
    this.send(this.message);
  }

  /**
   * @param {Int32Array} message @param {number} verb @param {number} socket @param {number} stream
   * @param {Served} [request] @param {number} [offset]
   */
  compose(message, verb, socket, stream, request, offset) {
    message[0] = MAGIC;
    message[1] = verb;
    message[2] = socket;
    message[3] = stream;
    message[4] = request && this.isInFlight(request) ? descriptorOf(request.socket) : -1;
    message[5] = request ? request.id : 0;
    message[6] = request ? request.number : offset || 0;
    message[7] = request ? this.family : 0;
  }

  /** @param {Int32Array} message */
  send(message) {
    writeSync(this.channel, message, 0, MESSAGE_BYTES);
  }

  /** @param {Served} request */
  isInFlight(request) {
    if (request.stream) return !request.stream.destroyed;
    const inlet = this.inlets.get(request.socket);
    return inlet !== undefined && inlet.latest === request;
  }

  /** Announces the helper to an agent that has come. */
  greet() {
    this.greetings++;
    this.tell(HELLO, -1, 0);
  }

  /** Says for whom the next call on a socket's stream is made. @param {any} socket @param {number} stream @param {Served} [request] */
  call(socket, stream, request) {
    const descriptor = descriptorOf(socket);
    if (request && !stream) this.spoken.add(descriptor);
    this.tell(CALL, descriptor, stream, request);
  }

  /** Says for whom the next connect or child process is. @param {Served} [request] */
  dial(request) {
    this.tell(DIAL, -1, 0, request);
  }

  /** Says for whom the names with a first label are looked up. @param {number} label Its hash. @param {Served} [request] */
  lookUp(label, request) {
    this.tell(DIAL, -1, label, request);
  }

  /** Tells the route of a request that is about to be answered. @param {Served} request @param {string} route */
  declare(request, route) {
    if (!route || route.length > MAX_ROUTE / 3 || !this.isInFlight(request)) return;
    this.compose(this.routeMessage, ROUTE, -1, 0, request);
    writeSync(this.channel, this.routeBytes, 0, MESSAGE_BYTES + this.routeBytes.write(route, MESSAGE_BYTES));
  }

  /** Returns a request for an operation, which the kernel knows by its name alone. @returns {Served} */
  name() {
    return { socket: undefined, id: 0, number: (this.lastNumber = (this.lastNumber + 1) | 0) };
  }

  /**
   * Tells of an operation, with so many bytes of items.
   * @param {number} verb @param {Served} operation @param {number} length @param {Served} [parent]
   */
  operate(verb, operation, length, parent) {
    this.compose(this.itemsMessage, verb, operation.number, this.family, parent);
    writeSync(this.channel, this.itemsMessage, 0, MESSAGE_BYTES + length);
  }

  /**
   * Names a request that has come. The kernel reads the name as the response leaves, so only a connection's first
   * takes a message.
   * @param {any} socket @param {any} [stream] @returns {Served}
   */
  admit(socket, stream) {
    const inlet = this.inlets.get(socket) || { descriptor: descriptorOf(socket) };
    const number = stream && inlet.latest ? inlet.latest.number : (this.lastNumber = (this.lastNumber + 1) | 0);
    inlet.latest = { socket, stream, id: stream ? stream.id : 0, number };
    const isNew = inlet.greeting !== this.greetings;
    if (isNew) this.inlets.set(socket, inlet);
    inlet.greeting = this.greetings;
    if (inlet.descriptor >= 0 && inlet.descriptor < NAMED_DESCRIPTORS) {
      const offset = MESSAGE_BYTES + 8 * inlet.descriptor;
      this.message[offset / 4] = number;
      this.message[offset / 4 + 1] = this.family;
      if (isNew) this.tell(NAMES_BEHIND, inlet.descriptor, 0, undefined, offset);
    }
    return inlet.latest;
  }

  /**
   * Takes back all that it has said, as the helper will not see the next requests and calls. A word that preceded
   * a body would otherwise count for the socket's next call.
   */
  recant() {
    this.inlets = new WeakMap();
    for (const descriptor of this.spoken) this.tell(CALL, descriptor, 0);
    if (this.lastNumber) this.dial();
    this.spoken.clear();
  }

  reportFailure() {
    this.tell(FAILED, -1, 0);
  }

  /** Every later message throws, since the descriptor may be the application's by then. */
  close() {
    close(this.channel);
    this.channel = -1;
  }
}

module.exports = { Kernel, descriptorOf, handleOf };
