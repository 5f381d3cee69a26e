// What the parts share: the scope that code runs in, and hooks that cannot harm the application.
//
// A part is a file in parts/ that exports one function, which is given the Helper once. It reaches the application
// only through intercept, subscribe and safely. Those do nothing while no agent is alive, and are undone when
// another version takes over. If a hook throws, the whole helper turns itself off, so a hook must expect any
// argument that the application may pass.
"use strict";

const { Kernel } = require("./kernel.cjs");
const { Lifelines, close } = require("./lifelines.cjs");
const { slotOf } = require("./wrappers.cjs");

/** @typedef {import("./kernel.cjs").Served} Served */
/**
 * What the running code works for. A socket's own callbacks have no request, but the socket is dialed for one.
 * @typedef {{ request?: Served, dialer?: Served }} Scope
 */
/**
 * What is known of a client's socket: for whom its unsent bytes are, for whom its next write is if a library has
 * said so, and whether the kernel was last told of no request.
 * @typedef {{ writer?: Scope, next?: Scope, cleared?: boolean }} Outlet
 */

/** @type {Scope} */
const NOBODY = {};

/** @param {unknown} value @returns {value is Record<string | symbol, any>} */
const isObject = (value) => typeof value === "object" && value !== null;

/** Returns the value that an object keeps under each symbol whose description fits. @param {any} object @param {RegExp} pattern */
const underSymbols = (object, pattern) =>
  Object.getOwnPropertySymbols(object)
    .filter((key) => pattern.test(key.description || ""))
    .map((key) => object[key]);

/**
 * Returns a function that calls f the first time that it is given each object, such as a prototype.
 * @param {(object: any) => void} f @returns {(object: object) => void}
 */
function onceEach(f) {
  const seen = new WeakSet();
  return (object) => {
    if (seen.has(object)) return;
    seen.add(object);
    f(object);
  };
}

class Helper {
  /** @param {string} version @param {import("./wrappers.cjs").Slots} slots @param {string} [file] */
  constructor(version, slots, file) {
    this.version = version;
    this.slots = slots;
    /** Where the script lies, if an option has loaded it. */
    this.file = file;
    /** @type {import("async_hooks").AsyncLocalStorage<Scope>} */
    this.storage = new (require("async_hooks").AsyncLocalStorage)();
    this.kernel = new Kernel();
    this.lifelines = new Lifelines(() => this.safely(() => this.sleep()));
    /** @type {WeakMap<object, Scope>} The scope of a message, a stream or a call, wherever its events come from. */
    this.owners = new WeakMap();
    /** @type {WeakMap<object, Outlet>} */
    this.outlets = new WeakMap();
    /** @type {(() => void)[]} What retire has to do. */
    this.undo = [() => this.kernel.close()];
    /** @type {Map<RegExp, (exported: any) => void>} What is to be done with the modules that are not built in. */
    this.libraries = new Map();
    this.searchedAt = -Infinity;
    this.awake = false;
    /** Until it has seen a request the helper knows no better than the kernel, and says nothing. */
    this.serving = false;
    /** @type {Error | undefined} What has turned it off. */
    this.failure = undefined;
    this.emitAsOwner = onceEach((prototype) => this.intercept(prototype, "emit", (emitter) => this.owners.get(emitter)));
  }

  /** Works for the agent that holds a lifeline. @param {string} lifeline */
  wake(lifeline) {
    try {
      if (!this.lifelines.open(lifeline)) throw new Error("its agent has gone");
      this.awake = true;
      this.kernel.greet();
    } catch (error) {
      // Without its parts it must not be woken again.
      if (!this.kernel.greetings) this.fail(error);
      throw error;
    }
  }

  sleep() {
    this.awake = this.serving = false;
    this.storage.disable();
    this.kernel.recant();
  }

  /** Ends the helper for good, and returns the descriptors of its lifelines for another to watch. */
  retire() {
    try {
      this.sleep();
    } catch {
      // The kernel's side cannot be reached.
    }
    for (const undo of this.undo.splice(0).reverse()) undo();
    return this.lifelines.abandon();
  }

  /** @param {unknown} error */
  fail(error) {
    this.awake = false;
    if (this.failure) return;
    this.failure = error instanceof Error ? error : new Error("a hook threw");
    try {
      this.kernel.reportFailure();
    } finally {
      this.retire().forEach(close);
    }
  }

  /**
   * Calls f, unless the helper is inert. Nothing that it throws gets out.
   * @template T @param {(self: any, args: any) => T} f @param {any} [self] @param {any} [args]
   * @returns {T | undefined}
   */
  safely(f, self, args) {
    try {
      return this.awake ? f(self, args) : undefined;
    } catch (error) {
      this.awake = false;
      try {
        this.fail(error);
      } catch {
        // The stack is used up, or the channel is closed. It is inert all the same.
      }
      return undefined;
    }
  }

  /**
   * Has a method run in the scope that before returns, if any. What it returns and throws stays as it was. Several
   * parts may intercept one method.
   * @param {any} prototype @param {string} name
   * @param {(self: any, args: any[]) => Scope | void} before @param {(self: any, result: any) => void} [after]
   */
  intercept(prototype, name, before, after) {
    const slot = slotOf(this.slots, prototype, name);
    if (!slot) return;
    const next = slot.around;
    slot.around = (method, self, args) => {
      const scope = this.safely(before, self, args);
      const result = scope && scope !== this.current() ? this.storage.run(scope, next, method, self, args) : next(method, self, args);
      if (after) this.safely(after, self, result);
      return result;
    };
    this.undo.push(() => void (slot.around = next));
  }

  /**
   * Calls f once with what each copy of a library's file exports, when search has found that. A bundler hides it.
   * @param {RegExp} file @param {(exported: any) => void} f
   */
  onLoad(file, f) {
    this.libraries.set(file, onceEach(f));
  }

  /** Goes through the loaded files, at most once a second. */
  search() {
    const now = process.uptime();
    if (now - this.searchedAt < 1) return;
    this.searchedAt = now;
    const loaded = Reflect.get(require("module"), "_cache");
    const any = new RegExp([...this.libraries.keys()].map((file) => file.source).join("|"));
    for (const name of Object.keys(loaded).filter((each) => any.test(each))) {
      const exported = loaded[name] && loaded[name].loaded && loaded[name].exports;
      for (const [file, f] of this.libraries) {
        if (file.test(name) && Object(exported) === exported) f(exported);
      }
    }
  }

  /** Returns a callback that runs in the current scope, whoever calls it. @param {Function} callback */
  bind(callback) {
    const helper = this;
    const scope = this.current();
    /** @this {any} @param {any[]} args */
    return function bound(...args) {
      return helper.awake ? helper.storage.run(scope, Reflect.apply, callback, this, args) : Reflect.apply(callback, this, args);
    };
  }

  /** Listens to a diagnostics channel. @param {string} name @param {(event: any) => void} f */
  subscribe(name, f) {
    const channel = require("diagnostics_channel").channel(name);
    /** @param {unknown} event */
    const listener = (event) => this.safely(f, event);
    channel.subscribe(listener);
    this.undo.push(() => void channel.unsubscribe(listener));
  }

  /** @returns {Scope} */
  current() {
    return this.storage.getStore() || NOBODY;
  }

  /** Gives a call the current scope, unless it has one. @param {unknown} call @returns {Scope | undefined} */
  own(call) {
    if (!isObject(call)) return undefined;
    const scope = this.owners.get(call) || this.current();
    this.owners.set(call, scope);
    return scope;
  }

  /** Has all of a stream's events run in a scope. @param {object} stream @param {Scope} scope */
  ownStream(stream, scope) {
    this.owners.set(stream, scope);
    this.emitAsOwner(Object.getPrototypeOf(stream));
  }

  /** @param {object} socket @returns {Outlet} */
  outletOf(socket) {
    const outlet = this.outlets.get(socket) || {};
    this.outlets.set(socket, outlet);
    return outlet;
  }
}

module.exports = { Helper, NOBODY, isObject, onceEach, underSymbols };
