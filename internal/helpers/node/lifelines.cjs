// Watches whether any agent is alive. Each holds the other end of a FIFO, and writes nothing.
"use strict";

const { openSync, readSync, closeSync, constants } = require("fs");
const { clearInterval, setInterval } = require("timers");

const WATCH_MS = 1000;

/** @param {number} lifeline */
function isHeld(lifeline) {
  try {
    return readSync(lifeline, Buffer.alloc(1), 0, 1, null) > 0;
  } catch (error) {
    return /** @type {NodeJS.ErrnoException} */ (error).code === "EAGAIN";
  }
}

class Lifelines {
  /** @param {() => void} onLast Is called when the last agent has gone. */
  constructor(onLast) {
    this.onLast = onLast;
    /** @type {Map<number, NodeJS.Timeout>} The timer that watches each descriptor. */
    this.watches = new Map();
  }

  /** Watches a FIFO, and returns whether an agent holds it. @param {string} path */
  open(path) {
    const lifeline = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const held = isHeld(lifeline);
    if (held) this.adopt(lifeline);
    else closeSync(lifeline);
    return held;
  }

  /** @param {number} lifeline */
  adopt(lifeline) {
    const watch = setInterval(() => {
      if (isHeld(lifeline)) return;
      clearInterval(watch);
      this.watches.delete(lifeline);
      close(lifeline);
      if (!this.watches.size) this.onLast();
    }, WATCH_MS);
    this.watches.set(lifeline, watch.unref());
  }

  /** Stops watching, and returns the descriptors, which stay open. */
  abandon() {
    const lifelines = [...this.watches.keys()];
    this.watches.forEach((watch) => clearInterval(watch));
    this.watches.clear();
    return lifelines;
  }
}

/** @param {number} descriptor */
function close(descriptor) {
  try {
    closeSync(descriptor);
  } catch {
    // The application has closed it.
  }
}

module.exports = { Lifelines, close };
