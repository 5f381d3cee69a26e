// Underspan's helper for Node. It tells the kernel which request each call is made for, and does nothing else.
// The syntax is that of Node 10, so that an old Node still starts.
"use strict";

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
/**
 * What the running code works for. A socket's own callbacks have no request, but the socket is dialed for one.
 * @typedef {{ request?: Served, dialer?: Served }} Scope
 */
/**
 * What is known of a client's socket: for whom its unsent bytes are, for whom its next write is if a library has
 * said so, and whether the kernel was last told of no request.
 * @typedef {{ writer?: Scope, next?: Scope, cleared?: boolean }} Outlet
 */

// The verbs and the layout are those of bpf/runtimes/helpers/messages.h.
const MAGIC = 0x32485355;
const HELLO = 1;
const CALL = 2;
const DIAL = 3;
const NAMES_BEHIND = 7;
const MESSAGE_BYTES = 32;
/** Requests on a higher descriptor have no name, and cannot be referred to once they have ended. */
const NAMED_DESCRIPTORS = 65536;

const OLDEST_NODE = 18;
const LIFELINE_MS = 1000;
const REQUEST_EVENTS = new Set(["request", "checkContinue", "checkExpectation", "upgrade", "connect"]);
/** @type {Scope} */
const NOBODY = {};

// These are explained in command.go.
const DOUBTS = /(^|[\s"])--([\w-]*(permission|policy|snapshot|config[-_]file|sea[-_]config)|run\b)/;
const SIMPLE_COMMAND = /^[\w@%+=:,./ -]+$/;
const SHEBANG = /^#! ?(\/usr\/bin\/env |\/\S*\/)node(js)?\s*\n/;
/** What has loaded this file, unless the inspector has. */
const OPTION = module.filename && `--require=${module.filename}`;

/** Takes the helper out of NODE_OPTIONS, where it could keep a descendant from starting. */
function withdraw() {
  const options = (process.env.NODE_OPTIONS || "").split(" ");
  if (!options.includes(OPTION)) return;
  const rest = options.filter((option) => option !== OPTION).join(" ");
  if (rest) process.env.NODE_OPTIONS = rest;
  else delete process.env.NODE_OPTIONS;
}

/**
 * Has a child load the helper too, if it is sure to be this Node and to allow that. So it does under npm and cluster.
 * @param {{ file: string, args: string[], envPairs: string[], cwd?: string }} child
 */
function passOn({ file, args, envPairs, cwd }) {
  const fs = require("fs");
  const path = require("path");
  /** @param {string} name */
  const variable = (name) => (envPairs.find((pair) => pair.startsWith(`${name}=`)) || "").slice(name.length + 1);
  /** @param {string} name @returns {string} */
  function find(name) {
    const folders = name.includes("/") ? [""] : variable("PATH").split(":");
    const found = folders.map((folder) => path.resolve(cwd || "", folder, name)).find((place) => fs.existsSync(place));
    return found && fs.statSync(found).isFile() ? fs.realpathSync(found) : "";
  }
  /** @param {string} script */
  function startOf(script) {
    const descriptor = fs.openSync(script, "r");
    try {
      const start = Buffer.alloc(256);
      return start.toString("latin1", 0, fs.readSync(descriptor, start, 0, start.length, 0));
    } finally {
      fs.closeSync(descriptor);
    }
  }
  /** @param {string} word @param {number} i @param {string[]} all */
  function setsOptions(word, i, all) {
    if (!word.startsWith("--env-file")) return false;
    const name = path.resolve(cwd || "", word.includes("=") ? word.slice(word.indexOf("=") + 1) : all[i + 1]);
    return fs.existsSync(name) && (!fs.statSync(name).isFile() || fs.readFileSync(name).includes("NODE_OPTIONS"));
  }

  if (!OPTION || !variable("UNDERSPAN_LIFELINE") || !fs.existsSync(module.filename)) return;
  let words = [file, ...args.slice(1)];
  if (/(^|\/)(ba|da)?sh$/.test(file) && args[1] === "-c" && SIMPLE_COMMAND.test(args[2])) {
    words = args[2].trim().split(/ +/);
    while (/^(exec$|(?!PATH=|NODE_OPTIONS=)\w+=)/.test(words[0])) words.shift();
  }
  let program = find(words[0]);
  if (program && program !== process.execPath && SHEBANG.test(startOf(program))) [program, words] = [find("node"), []];
  const options = variable("NODE_OPTIONS");
  if (program !== process.execPath || DOUBTS.test(`${words.join(" ")} ${options}`) || words.some(setsOptions)) return;
  const at = envPairs.findIndex((pair) => pair.startsWith("NODE_OPTIONS="));
  envPairs[at < 0 ? envPairs.length : at] = `NODE_OPTIONS=${options && `${options} `}${OPTION}`;
}

/**
 * Makes the helper, which is inert until it is given a lifeline.
 * @returns {(lifeline: string) => void}
 */
function install() {
  const fs = require("fs");
  const net = require("net");
  const http = require("http");
  const channels = require("diagnostics_channel");
  const { AsyncLocalStorage } = require("async_hooks");
  const { openSync, readSync, writeSync, closeSync, constants } = fs;

  const kernel = openSync("/dev/null", constants.O_WRONLY | constants.O_DSYNC);
  // Behind the message lies, for each descriptor, the name of the request that is served on it.
  const message = new Int32Array(MESSAGE_BYTES / 4 + 2 * NAMED_DESCRIPTORS);
  // The high half of every name, which tells it from those of other threads and of earlier programs.
  const family = (Math.random() * 2 ** 32) | 1;
  /** @type {import("async_hooks").AsyncLocalStorage<Scope>} */
  const storage = new AsyncLocalStorage();
  /** @type {WeakMap<object, Scope>} The scope of a message, a stream or a call, wherever its events come from. */
  const owners = new WeakMap();
  /** @type {WeakMap<object, Inlet>} */
  const inlets = new WeakMap();
  /** @type {WeakMap<object, Outlet>} */
  const outlets = new WeakMap();
  /** @type {WeakSet<object>} */
  const adapted = new WeakSet();
  /** @type {Set<number>} */
  const lifelines = new Set();
  // Until it has seen a request the helper knows no better than the kernel, and says nothing.
  let serving = false;
  let greetings = 0;
  let lastNumber = 0;

  /** @returns {Scope} */
  const current = () => storage.getStore() || NOBODY;

  /** Returns the handle below any TLS. @param {any} socket @returns {any} */
  function handleOf(socket) {
    let handle = socket._handle;
    while (handle && handle._parent) handle = handle._parent;
    return handle;
  }

  /** @param {any} socket @returns {number} */
  const descriptor = (socket) => (handleOf(socket) || { fd: -1 }).fd;

  /**
   * @param {number} verb @param {number} socket @param {number} stream @param {Served} [request]
   * @param {number} [offset] What the message holds in the place of a request's name.
   */
  function tell(verb, socket, stream, request, offset) {
    const inFlight = request && (request.stream ? !request.stream.destroyed : inlets.get(request.socket).latest === request);
    message[0] = MAGIC;
    message[1] = verb;
    message[2] = socket;
    message[3] = stream;
    message[4] = inFlight ? descriptor(request.socket) : -1;
    message[5] = request ? request.id : 0;
    message[6] = request ? request.number : offset || 0;
    message[7] = request ? family : 0;
    writeSync(kernel, message, 0, MESSAGE_BYTES);
  }

  /**
   * Names a request that has come. The kernel reads the name as the response leaves, so only a connection's first
   * takes a message.
   * @param {any} socket @param {any} [stream] @returns {Served}
   */
  function admit(socket, stream) {
    const inlet = inlets.get(socket) || { descriptor: descriptor(socket) };
    const number = stream && inlet.latest ? inlet.latest.number : (lastNumber = (lastNumber + 1) | 0);
    inlet.latest = { socket, stream, id: stream ? stream.id : 0, number };
    const isNew = inlet.greeting !== greetings;
    if (isNew) inlets.set(socket, inlet);
    inlet.greeting = greetings;
    if (inlet.descriptor >= 0 && inlet.descriptor < NAMED_DESCRIPTORS) {
      const offset = MESSAGE_BYTES + 8 * inlet.descriptor;
      message[offset / 4] = number;
      message[offset / 4 + 1] = family;
      if (isNew) tell(NAMES_BEHIND, inlet.descriptor, 0, undefined, offset);
    }
    return inlet.latest;
  }

  /**
   * Calls f, unless the helper is inert. Nothing that it throws gets out.
   * @template T @param {(self: any, args: any) => T} f @param {any} [self] @param {any} [args]
   * @returns {T | undefined}
   */
  function safely(f, self, args) {
    try {
      return lifelines.size ? f(self, args) : undefined;
    } catch {
      return undefined;
    }
  }

  /**
   * Has a method run in the scope that before returns, if any. What it returns and throws stays as it was.
   * @param {any} prototype @param {string} name
   * @param {(self: any, args: any[]) => Scope | void} before @param {(self: any, result: any) => void} [after]
   */
  function intercept(prototype, name, before, after) {
    if (typeof prototype[name] !== "function") return;
    const own = Object.getOwnPropertyDescriptor(prototype, name);
    /** @this {any} @param {any[]} args */
    function intercepted(...args) {
      // An inherited method is looked up each time, as the application may replace it later.
      const method = own ? own.value : Object.getPrototypeOf(prototype)[name];
      const scope = safely(before, this, args);
      const result =
        scope && scope !== current() ? storage.run(scope, Reflect.apply, method, this, args) : Reflect.apply(method, this, args);
      if (after) safely(after, this, result);
      return result;
    }
    Object.defineProperty(intercepted, "name", { value: name });
    Object.defineProperty(intercepted, "length", { value: prototype[name].length });
    Object.defineProperty(prototype, name, { value: intercepted, writable: true, configurable: true });
  }

  /** Calls f the first time that it is given a prototype. @param {any} prototype @param {(prototype: any) => void} f */
  function adapt(prototype, f) {
    if (adapted.has(prototype)) return;
    adapted.add(prototype);
    f(prototype);
  }

  /** @param {any} prototype */
  const emitAsOwner = (prototype) => intercept(prototype, "emit", (emitter) => owners.get(emitter));

  /** Gives a call the current scope, unless it has one. @param {object} call @returns {Scope} */
  function own(call) {
    const scope = owners.get(call) || current();
    owners.set(call, scope);
    return scope;
  }

  /** @param {object} socket @returns {Outlet} */
  function outletOf(socket) {
    const outlet = outlets.get(socket) || {};
    outlets.set(socket, outlet);
    return outlet;
  }

  /** @param {any} stream @param {Scope} scope */
  function ownStream(stream, scope) {
    owners.set(stream, scope);
    adapt(Object.getPrototypeOf(stream), emitAsOwner);
  }

  function followServers() {
    intercept(net.Server.prototype, "emit", (_, [event, subject]) => {
      const isStream = event === "stream" && subject.session;
      if (!isStream && !(REQUEST_EVENTS.has(event) && subject.httpVersionMajor === 1)) return undefined;
      const scope = { request: isStream ? admit(subject.session.socket, subject) : admit(subject.socket) };
      serving = true;
      if (isStream) ownStream(subject, scope);
      else owners.set(subject, scope);
      return scope;
    });
    intercept(http.IncomingMessage.prototype, "emit", (incoming) => owners.get(incoming) || owners.get(incoming.req));
  }

  // A socket outlives the request that opened it, and then works for others. So its callbacks get no request.
  function followSockets() {
    /** @param {any} tcp */
    function followDials(tcp) {
      for (const name of ["connect", "connect6"]) {
        intercept(tcp, name, () => (serving ? tell(DIAL, -1, 0, current().dialer) : undefined));
      }
    }
    intercept(
      net.Socket.prototype,
      "connect",
      () => (serving ? { dialer: current().request } : undefined),
      (socket) => {
        const handle = handleOf(socket);
        if (handle.connect6) adapt(Object.getPrototypeOf(handle), followDials);
      },
    );

    /** @param {any} socket */
    const isClient = (socket) => serving && !socket.server && !socket._isStdio;

    /** @param {any} socket @param {any[]} args */
    function noteWriter(socket, [data]) {
      if (!isClient(socket) || !data || typeof data === "function") return;
      const outlet = outletOf(socket);
      const writer = outlet.next || owners.get(socket._httpMessage) || current();
      // Bytes that wait are sent together, and later.
      outlet.writer = socket.writableLength === 0 || outlet.writer === writer ? writer : NOBODY;
      outlet.next = undefined;
    }
    intercept(net.Socket.prototype, "write", noteWriter);
    intercept(net.Socket.prototype, "end", noteWriter);
    intercept(net.Socket.prototype, "_writeGeneric", (socket) => {
      if (!isClient(socket)) return undefined;
      const outlet = outletOf(socket);
      const { request } = outlet.writer || NOBODY;
      if (!socket.connecting && (request || !outlet.cleared)) {
        tell(CALL, descriptor(socket), 0, request);
        outlet.cleared = !request;
      }
      return NOBODY;
    });
  }

  // An agent may queue a call, and gives it a socket from within another's.
  function followHTTP() {
    intercept(http.Agent.prototype, "addRequest", (_, [call]) => own(call));
    intercept(http.Agent.prototype, "createSocket", (_, [call]) => owners.get(call));
    intercept(http.ClientRequest.prototype, "_storeHeader", (call) => void own(call));
    intercept(http.ClientRequest.prototype, "onSocket", (call) => owners.get(call));
  }

  function followUndici() {
    /** @param {string} name @param {(event: any) => void} f */
    const on = (name, f) => channels.subscribe(name, (event) => safely(f, event));

    /** A handler that two requests have used tells nothing. @param {object} handler */
    function scopeOfHandler(handler) {
      if (own(handler) !== current() && current().request) owners.set(handler, NOBODY);
      return owners.get(handler);
    }

    on("undici:request:create", ({ request }) => own(request));
    on("undici:client:sendHeaders", ({ request, socket }) => {
      outletOf(socket).next = owners.get(request) || NOBODY;
    });
    // A pool queues a call with its handler. No module exports the built-in classes, but a socket leads to them.
    on("undici:client:connected", ({ socket }) => {
      let base = socket[Object.getOwnPropertySymbols(socket).find((key) => key.description === "client") || ""];
      while (!Object.prototype.hasOwnProperty.call(base, "dispatch")) base = Object.getPrototypeOf(base);
      adapt(base, () => intercept(base, "dispatch", (_, [, handler]) => scopeOfHandler(handler)));
    });
  }

  // The kernel finds a child's parent as it does that of a connect.
  function followChildren() {
    const children = require("child_process");
    const announce = () => (serving ? tell(DIAL, -1, 0, current().request) : undefined);
    intercept(children.ChildProcess.prototype, "spawn", (_, [child]) => {
      announce();
      passOn(child);
    });
    for (const name of ["spawnSync", "execSync", "execFileSync"]) intercept(children, name, announce);
  }

  function followTLS() {
    intercept(require("tls").TLSSocket.prototype, "_wrapHandle", () => (serving ? NOBODY : undefined));
  }

  function followHTTP2() {
    // The class of sessions is not exported, so one is made that never connects.
    const socket = Object.assign(new net.Socket(), { connecting: true });
    const session = require("http2").connect("http://localhost", { createConnection: () => socket });
    session.on("error", () => {}).destroy();

    /** @param {any} stream */
    const announce = (stream) => tell(CALL, descriptor(stream.session.socket), stream.id, own(stream).request);
    intercept(
      Object.getPrototypeOf(session),
      "request",
      () => {},
      (_, stream) => {
        if (!serving) return;
        ownStream(stream, current());
        if (stream.pending) stream.once("ready", () => safely(announce, stream));
        else announce(stream);
      },
    );
  }

  /** The agent holds the other end of a lifeline, and writes nothing. @param {number} lifeline */
  function isHeld(lifeline) {
    try {
      return readSync(lifeline, Buffer.alloc(1), 0, 1, null) > 0;
    } catch (error) {
      return /** @type {NodeJS.ErrnoException} */ (error).code === "EAGAIN";
    }
  }

  /** @param {number} lifeline */
  function release(lifeline) {
    lifelines.delete(lifeline);
    if (!lifelines.size) {
      serving = false;
      storage.disable();
    }
    closeSync(lifeline);
  }

  let following = false;
  return (path) => {
    const lifeline = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    if (!isHeld(lifeline)) return closeSync(lifeline);
    lifelines.add(lifeline);
    const watch = setInterval(() => {
      if (isHeld(lifeline)) return;
      clearInterval(watch);
      safely(release, lifeline);
    }, LIFELINE_MS).unref();
    if (!following) {
      following = true;
      const parts = [followServers, followSockets, followHTTP, followUndici, followChildren, followTLS, followHTTP2];
      for (const follow of parts) safely(follow);
    }
    greetings++;
    return tell(HELLO, -1, 0);
  };
}

/** Starts the helper, or wakes the one that an earlier agent left. @param {string | undefined} directory */
function start(directory) {
  try {
    withdraw();
    const { node, bun, deno } = process.versions;
    if (!directory || parseInt(node) < OLDEST_NODE || bun || deno) return;
    const lifeline = `${directory}/node`;
    if (!require("fs").statSync(lifeline).isFIFO()) return;
    const key = Symbol.for("underspan.helper");
    if (!(key in process)) Object.defineProperty(process, key, { value: install() });
    Reflect.get(process, key)(lifeline);
  } catch {
    // The application runs as it would have.
  }
}

// The inspector supplies a module of its own, which names the lifeline.
start(Reflect.get(module, "lifeline") || process.env.UNDERSPAN_LIFELINE);
