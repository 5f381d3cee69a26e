// Follows the calls of http and https. An agent may queue one, and gives it a socket from within another's.
"use strict";

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followHTTP(helper) {
  const { Agent, ClientRequest } = require("http");
  helper.intercept(Agent.prototype, "addRequest", (_, [call]) => helper.own(call));
  helper.intercept(Agent.prototype, "createSocket", (_, [call]) => helper.owners.get(call));
  helper.intercept(ClientRequest.prototype, "_storeHeader", (call) => void helper.own(call));
  helper.intercept(ClientRequest.prototype, "onSocket", (call) => helper.owners.get(call));
};
