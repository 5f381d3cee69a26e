// Runs each request that a server takes in a scope of its own.
"use strict";

const fields = require("../fields.cjs");
const { isObject } = require("../helper.cjs");

const REQUEST_EVENTS = new Set(["request", "checkContinue", "checkExpectation", "upgrade", "connect"]);

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followServers(helper) {
  const { kernel, owners } = helper;
  helper.intercept(require("net").Server.prototype, "emit", (_, [event, subject, headers]) => {
    if (event === "session" && isObject(subject)) fields.begins(helper, subject);
    const isStream = event === "stream";
    if ((!isStream && !REQUEST_EVENTS.has(event)) || !isObject(subject)) return undefined;
    const socket = isStream ? subject.session && subject.session.socket : subject.httpVersionMajor === 1 && subject.socket;
    if (!isObject(socket)) return undefined;
    const scope = { request: kernel.admit(socket, isStream ? subject : undefined) };
    if (!helper.serving) {
      helper.searchedAt = -Infinity;
      helper.search();
    }
    helper.serving = true;
    if (isStream) {
      helper.ownStream(subject, scope);
      fields.served(helper, subject, headers);
    } else {
      owners.set(subject, scope);
    }
    return scope;
  });
  helper.intercept(require("http").IncomingMessage.prototype, "emit", (incoming) => incoming && (owners.get(incoming) || owners.get(incoming.req)));
};
