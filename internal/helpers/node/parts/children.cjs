// Says for whom each child process is. The kernel finds its parent as it does that of a connect.
"use strict";

const { passOn } = require("../preload.cjs");

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followChildren(helper) {
  const children = require("child_process");
  const announce = () => (helper.serving ? helper.kernel.dial(helper.current().request) : undefined);
  helper.intercept(children.ChildProcess.prototype, "spawn", (_, [child]) => {
    announce();
    try {
      if (helper.file) passOn(helper.file, child);
    } catch {
      // What cannot be read is in doubt, and starts without the helper.
    }
  });
  for (const name of ["spawnSync", "execSync", "execFileSync"]) helper.intercept(children, name, announce);
};
