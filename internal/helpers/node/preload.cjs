// Keeps the option that loads the helper from all but the children that are sure to take it.
"use strict";

// These are explained in command.go.
const DOUBTS = /(^|[\s"])--([\w-]*(permission|policy|snapshot|config[-_]file|sea[-_]config)|run\b)/;
const SIMPLE_COMMAND = /^[\w@%+=:,./ -]+$/;
const SHEBANG = /^#! ?(\/usr\/bin\/env |\/\S*\/)node(js)?\s*\n/;

/** @param {string} script */
const optionFor = (script) => `--require=${script}`;

/** Takes the helper out of NODE_OPTIONS, where it could keep a descendant from starting. @param {string} [script] */
function withdraw(script) {
  const options = (process.env.NODE_OPTIONS || "").split(" ");
  if (!script || !options.includes(optionFor(script))) return;
  const rest = options.filter((option) => option !== optionFor(script)).join(" ");
  if (rest) process.env.NODE_OPTIONS = rest;
  else delete process.env.NODE_OPTIONS;
}

/**
 * Has a child load the helper too, if it is sure to be this Node and to allow that. So it does under npm and cluster.
 * @param {string} script
 * @param {{ file: string, args: string[], envPairs: string[], cwd?: string }} child
 */
function passOn(script, { file, args, envPairs, cwd }) {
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
  /** @param {string} name */
  function startOf(name) {
    const descriptor = fs.openSync(name, "r");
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

  if (!variable("UNDERSPAN_LIFELINE") || !fs.existsSync(script)) return;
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
  envPairs[at < 0 ? envPairs.length : at] = `NODE_OPTIONS=${options && `${options} `}${optionFor(script)}`;
}

module.exports = { passOn, withdraw };
