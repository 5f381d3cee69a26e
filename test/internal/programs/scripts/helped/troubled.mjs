// relay.mjs, in the plight that TROUBLE names. It takes the commands below on its standard input, and answers each on
// its standard error.
import { execSync } from "node:child_process";
import cluster from "node:cluster";
import { pbkdf2Sync } from "node:crypto";
import { closeSync, openSync } from "node:fs";
import net from "node:net";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { createInterface } from "node:readline";

const { TROUBLE: trouble, OTEL_SERVICE_NAME: name } = process.env;
const { _debugEnd } = process;
const onInspector = (f) => process.once("internalMessage", f);

const troubles = {
  descriptors() {
    const held = [];
    try {
      for (;;) held.push(openSync("/dev/null"));
    } catch {
      held.slice(0, 3).forEach((descriptor) => closeSync(descriptor));
    }
  },
  user: () => process.setuid(65533),
  title: () => (process.title = "shop"),
  taken: () => net.createServer().listen(process.debugPort, "127.0.0.1"),
  sleep: () => execSync("sleep 2"),
  spin() {
    for (const end = Date.now() + 2000; Date.now() < end; );
  },
  stall: () => onInspector(() => execSync("sleep 2")),
  exit: () => onInspector(() => setTimeout(process.exit)),
  // It takes a signal only between long calls of native code.
  native() {
    let next;
    const work = () => {
      pbkdf2Sync("", "", 500_000, 32, "sha256");
      next = setImmediate(work);
    };
    work();
    onInspector(() => setImmediate(() => clearImmediate(next)));
  },
  stubborn: () => (process._debugEnd = () => {}),
};

const delays = monitorEventLoopDelay({ resolution: 1 });
const commands = {
  relent: () => void (process._debugEnd = _debugEnd),
  throw() {
    new net.Server().emit("request", {
      get httpVersionMajor() {
        throw new Error("only the helper reads this");
      },
    });
  },
  memory() {
    globalThis.gc();
    globalThis.gc();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  },
  watch: () => void delays.enable(),
  pause: () => delays.max,
  port: () => process.debugPort,
};

if (trouble === "cluster" && cluster.isPrimary) {
  cluster.fork({ OTEL_SERVICE_NAME: `${name}-worker` }).on("exit", () => process.exit(1));
} else {
  await import("./relay.mjs");
  if (cluster.isPrimary) createInterface({ input: process.stdin }).on("line", (line) => console.error(`done ${line} ${commands[line]() ?? ""}`));
  // By then it has said that it is ready.
  setTimeout(() => troubles[trouble]?.());
}
