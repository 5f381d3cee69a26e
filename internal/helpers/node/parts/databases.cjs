// Follows the queues of pg and mysql2. A pool hands a connection on from within the release by another request, and a
// connection sends its next query from within the answer to the last.
"use strict";

const { NOBODY, isObject } = require("../helper.cjs");

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followDatabases(helper) {
  /** @param {unknown} _ @param {any[]} args */
  function bindCallback(_, args) {
    const last = args.length - 1;
    if (helper.serving && typeof args[last] === "function") args[last] = helper.bind(args[last]);
  }
  // What waits there since before the helper came has no scope of its own.
  const forNobody = () => (helper.serving ? NOBODY : undefined);
  /** @param {object} query */
  const asOwner = (query) => helper.owners.get(query);

  helper.onLoad(/\/pg-pool\/index\.js$/, ({ prototype = {} }) => {
    helper.intercept(prototype, "connect", bindCallback);
    helper.intercept(prototype, "_pulseQueue", forNobody);
  });
  helper.onLoad(/\/pg\/lib\/client\.js$/, ({ prototype = {} }) => {
    helper.intercept(prototype, "query", bindCallback, (client) => {
      // Later releases warn of the older name.
      const queue = isObject(client) && (client._queryQueue || client.queryQueue);
      if (helper.serving && Array.isArray(queue)) helper.own(queue[queue.length - 1]);
    });
  });
  helper.onLoad(/\/pg\/lib\/query\.js$/, ({ prototype = {} }) => helper.intercept(prototype, "submit", asOwner));

  helper.onLoad(/\/mysql2\/lib\/(base\/)?pool\.js$/, ({ prototype = {} }) => {
    if (!Object.getOwnPropertyDescriptor(prototype, "getConnection")) return;
    for (const name of ["getConnection", "query", "execute"]) helper.intercept(prototype, name, bindCallback);
    for (const name of ["releaseConnection", "_removeConnection"]) helper.intercept(prototype, name, forNobody);
  });
  helper.onLoad(/\/mysql2\/lib\/(base\/)?connection\.js$/, ({ prototype = {} }) => {
    if (!Object.getOwnPropertyDescriptor(prototype, "addCommand")) return;
    for (const name of ["query", "execute"]) helper.intercept(prototype, name, bindCallback);
    helper.intercept(prototype, "addCommand", (_, [command]) => void (helper.serving && helper.own(command)));
  });
  helper.onLoad(/\/mysql2\/lib\/commands\/command\.js$/, ({ prototype = {} }) => helper.intercept(prototype, "execute", asOwner));
};
