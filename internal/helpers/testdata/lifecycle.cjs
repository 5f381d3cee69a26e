// Takes the helper through one scenario, with a list in the place of the kernel. The folder has the helper in three
// versions, and two lifelines.
"use strict";

const assert = require("assert");
const fs = require("fs");
const http = require("http");
const net = require("net");

const [folder, scenario] = process.argv.slice(2);
const [HELLO, CALL, FAILED] = [1, 2, 8];

const messages = [];
const { writeSync } = fs;
fs.writeSync = (descriptor, data, ...rest) => {
  if (data instanceof Int32Array && descriptor >= 0) messages.push({ verb: data[1], socket: data[2], served: data[4], name: data[6] });
  return writeSync(descriptor, data, ...rest);
};
const taken = (verb) => messages.splice(0).filter((message) => message.verb === verb);
const load = (version, lifeline = "a") => (0, eval)(fs.readFileSync(`${folder}/${version}.js`, "utf8"))(require, undefined, `${folder}/${lifeline}`);
const helper = () => process[Symbol.for("underspan.helper.2")].helper;
const descriptors = () => fs.readdirSync("/proc/self/fd").length;

const listen = (server) => new Promise((resolve) => server.listen(0, "127.0.0.1", () => resolve(`http://127.0.0.1:${server.address().port}`)));
const agent = new http.Agent({ keepAlive: true });
const get = (url) => new Promise((resolve, reject) => http.get(url, { agent }, (answer) => answer.resume().on("end", resolve)).on("error", reject));

async function main() {
  const backend = await listen(net.createServer((socket) => socket.on("data", () => socket.write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"))));
  void Headers;
  const pool = new globalThis[Symbol.for("undici.globalDispatcher.1")].constructor({ connections: 1 });
  const service = await listen(
    http.createServer(async (request, response) => {
      await (request.url === "/pool" ? (await fetch(backend, { dispatcher: pool })).text() : get(backend));
      response.end();
    }),
  );
  /** Returns the names of the requests for which calls were made. */
  async function namesOfCalls(path = "/", count = 1) {
    messages.length = 0;
    await Promise.all(Array.from({ length: count }, () => get(service + path)));
    return taken(CALL).map((call) => call.name).filter(Boolean);
  }
  await namesOfCalls();
  await namesOfCalls("/pool", 8);

  await {
    async woken() {
      load("first");
      const first = helper();
      load("first", "b");
      assert.strictEqual(helper(), first);
      assert.strictEqual(taken(HELLO).length, 2);
      assert.strictEqual((await namesOfCalls()).length, 1);
    },
    async replaced() {
      load("first");
      // The application puts a wrapper of its own around the helper's.
      const { write } = net.Socket.prototype;
      const own = (net.Socket.prototype.write = function (...args) {
        return write.apply(this, args);
      });
      await namesOfCalls();
      const [{ emit }, before] = [net.Server.prototype, descriptors()];
      for (let i = 0; i < 10; i++) {
        load(i % 2 ? "first" : "second");
        assert.strictEqual((await namesOfCalls()).length, 1);
      }
      assert.strictEqual(net.Socket.prototype.write, own);
      assert.strictEqual(net.Server.prototype.emit, emit);
      // Each agent is still alive, and has its lifeline.
      assert.strictEqual(descriptors(), before + 10);
    },
    async failed() {
      const before = descriptors();
      load("throwing");
      const [name] = await namesOfCalls();
      assert.ok(name);
      new net.Socket().setNoDelay();
      assert.match(helper().failure.message, /on purpose/);
      assert.ok(messages.some((message) => message.verb === FAILED));
      assert.deepStrictEqual(taken(CALL).map((call) => call.name), [0], "its last word is taken back");
      await get(service);
      assert.deepStrictEqual(messages, []);
      assert.strictEqual(descriptors(), before);
      load("first");
      assert.strictEqual((await namesOfCalls()).length, 1);
    },
    async "odd arguments"() {
      load("first");
      await namesOfCalls();
      for (const event of ["stream", "request", "connect"]) {
        for (const subject of [undefined, null, 1, {}, { httpVersionMajor: 1 }, { session: {} }]) new net.Server().emit(event, subject);
      }
      assert.throws(() => pool.dispatch({}, null));
      assert.throws(() => new http.Agent().addRequest());
      assert.throws(() => new net.Socket().write(1));
      assert.strictEqual(helper().failure, undefined);
    },
    async "warm pool"() {
      load("first");
      assert.strictEqual(new Set(await namesOfCalls("/pool", 8)).size, 8);
    },
  }[scenario]();
}

main().then(() => process.exit(0));
