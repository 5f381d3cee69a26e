// Lets an Underspan agent give this process its helper without a signal. Load it with --require.
//
// It keeps a mailbox open: a file that has no name, and that only this user may write. An agent finds it in /proc and
// writes a function to it, which is run, after which the mailbox is emptied. Every later agent must be able to do so.
// The syntax is that of Node 10, so that an old Node still starts.
"use strict";

// These two are also in standby.go.
const PREFIX = ".underspan-mailbox-";
const END = "\n// end\n";
const MAX_BYTES = 1 << 20;
// An agent that is running comes in a process's first moments.
const FIRST_MS = 10;
const LONGEST_MS = 500;

function standBy() {
  const { closeSync, fstatSync, ftruncateSync, openSync, readSync, unlinkSync } = require("fs");
  const { setTimeout } = require("timers");

  /** @param {string} home @returns {number | undefined} */
  function openIn(home) {
    const path = `${home}/${PREFIX}${process.pid}-${process.hrtime().join("-")}`;
    let descriptor;
    try {
      descriptor = openSync(path, "wx+", 0o600);
      unlinkSync(path);
      return descriptor;
    } catch {
      if (descriptor !== undefined) closeSync(descriptor);
      return undefined;
    }
  }

  /** Runs what an agent has written, if all of it is there. @param {number} mailbox @param {number} size */
  function take(mailbox, size) {
    const bytes = Buffer.alloc(Math.min(size, MAX_BYTES));
    const text = bytes.toString("utf8", 0, readSync(mailbox, bytes, 0, bytes.length, 0));
    if (!text.endsWith(END)) return;
    try {
      require("vm").runInThisContext(text, { filename: "underspan-helper" })(require);
    } finally {
      ftruncateSync(mailbox, 0);
    }
  }

  /** @param {number} mailbox @param {import("fs").Stats} own @param {number} pause */
  function look(mailbox, own, pause) {
    try {
      const { dev, ino, nlink, size } = fstatSync(mailbox);
      // The application has closed it, and the number is another file's.
      if (dev !== own.dev || ino !== own.ino || nlink) return;
      setTimeout(look, pause, mailbox, own, Math.min(Math.ceil(pause * 1.2), LONGEST_MS)).unref();
      if (size) take(mailbox, size);
    } catch {
      // The application runs as it would have.
    }
  }

  const mailbox = openIn("/tmp") || openIn("/dev/shm");
  if (mailbox) look(mailbox, fstatSync(mailbox), FIRST_MS);
}

try {
  if (require("worker_threads").isMainThread) standBy();
} catch {
  // The application runs as it would have.
}
