// Tells the kernel's side of the making of messages for a queue, and of the work on those that are delivered. See
// bpf/request/operations.h.
"use strict";

const { isObject } = require("./helper.cjs");
const { askerOf } = require("./asker.cjs");
const { slotOf } = require("./wrappers.cjs");

const [PRODUCES, CONSUMES, GOES_ON, ENDS] = [12, 13, 14, 15];
const [RECORDS, PARENT, LINK, ERROR] = [1, 2, 3, 4];
const SYSTEMS = { kafka: 1, rabbitmq: 2, nats: 3 };
const ITEM = 32;
const MAX_TEXT = 255;

/** @typedef {import("./helper.cjs").Helper} Helper */
/**
 * Records that follow each other in a partition, or just so many messages. The timestamps are the first's and the last's.
 * @typedef {{ destination: unknown, count?: number, partition?: number, offset?: unknown, timestamps?: unknown[] }} Run
 */

/** Returns -1 for what is no whole number. @param {unknown} value */
const whole = (value) => (/^\d{1,18}$/.test(String(value)) ? BigInt(String(value)) : BigInt(-1));

class Operation {
  /** @param {Helper} helper @param {keyof SYSTEMS} system */
  constructor(helper, system) {
    this.helper = helper;
    this.system = SYSTEMS[system];
    /** The scope of the code that works for it. */
    this.scope = { request: helper.kernel.name() };
    /** How many bytes of items have yet to be sent. They must be before any other operation adds one. */
    this.length = 0;
  }

  /** Begins the making of messages, for the request of the running code. @param {Run} run */
  produce(run) {
    this.addRun(run);
    return this.send(PRODUCES, this.helper.current().request);
  }

  /** Begins the work on one message. @param {Run} run @param {unknown} traceparent */
  consume(run, traceparent) {
    if (traceparent) this.add(PARENT, traceparent);
    this.addRun(run);
    return this.send(CONSUMES);
  }

  /** Begins the work on several. @param {Run[]} runs @param {unknown[]} traceparents */
  consumeAll(runs, traceparents) {
    this.send(CONSUMES);
    for (const run of runs) this.addRun(run);
    for (const traceparent of traceparents) if (traceparent) this.add(LINK, traceparent);
    return this.send(GOES_ON);
  }

  /** Returns the names and values of the headers that its messages are to get. */
  headers() {
    return askerOf(this.helper).headersFor(this.scope.request);
  }

  /** @param {Run[]} [runs] Where its records have gone. */
  end(runs = []) {
    for (const run of runs) this.addRun(run);
    this.send(ENDS);
  }

  /** @param {unknown} error */
  fail(error) {
    this.add(ERROR, error instanceof Error ? error.constructor.name : "");
    this.send(ENDS);
  }

  /** @param {Run} run */
  addRun({ destination, count = 1, partition = -1, offset, timestamps = [] }) {
    const { items } = this.helper.kernel;
    const at = this.add(RECORDS, destination);
    const [first, last = first] = timestamps.length ? timestamps.map(whole) : [BigInt(-1)];
    items.writeInt32LE(partition | 0, at + 4);
    items.writeBigInt64LE(whole(offset), at + 8);
    items.writeBigInt64LE(first, at + 16);
    items.writeUInt32LE(count >>> 0, at + 24);
    items.writeUInt32LE(Math.max(0, Math.min(Number(last - first), 2 ** 31)), at + 28);
  }

  /** Returns where the item lies. @param {number} kind @param {unknown} text */
  add(kind, text) {
    const { items } = this.helper.kernel;
    if (this.length + ITEM + MAX_TEXT > items.length) this.send(GOES_ON);
    const at = this.length;
    const length = items.write(typeof text === "string" || Buffer.isBuffer(text) ? text.toString() : "", at + ITEM, MAX_TEXT);
    items.writeUInt32LE(kind | (this.system << 8) | (length << 16), at);
    this.length += ITEM + length;
    return at;
  }

  /** @param {number} verb @param {import("./kernel.cjs").Served} [parent] */
  send(verb, parent) {
    this.helper.serving = true;
    this.helper.kernel.operate(verb, this.scope.request, this.length, parent);
    this.length = 0;
    return this;
  }
}

/**
 * Has a method run for the operation that begin returns, if any. That lasts until the method has returned, or its
 * promise has settled.
 * @param {Helper} helper @param {any} prototype @param {string} name
 * @param {(self: any, args: any[]) => Operation | undefined} begin It may replace arguments.
 * @param {(result: any, args: any[]) => Run[]} [outcome]
 */
function operate(helper, prototype, name, begin, outcome) {
  const slot = slotOf(helper.slots, prototype, name);
  if (!slot) return;
  const next = slot.around;
  slot.around = (method, self, args) => {
    const operation = helper.safely(begin, self, args);
    if (!operation) return next(method, self, args);
    /** @template T @param {T} result */
    const succeed = (result) => {
      helper.safely(() => operation.end(outcome && outcome(result, args)));
      return result;
    };
    /** @param {unknown} error @returns {never} */
    const fail = (error) => {
      helper.safely(() => operation.fail(error));
      throw error;
    };
    let result;
    try {
      result = helper.storage.run(operation.scope, next, method, self, args);
    } catch (error) {
      fail(error);
    }
    // A rejection that the caller leaves unhandled stays so.
    return isObject(result) && Object.getPrototypeOf(result) === Promise.prototype ? result.then(succeed, fail) : succeed(result);
  };
  helper.undo.push(() => void (slot.around = next));
}

module.exports = { Operation, operate };
