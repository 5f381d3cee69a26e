// Tells the route that Express, Fastify or Next.js has matched, as the head of the response is made.
"use strict";

const { routeInExpress } = require("../express.cjs");
const { isObject } = require("../helper.cjs");

const NEXT = Symbol.for("NextInternalRequestMeta");

/** @param {any} incoming @returns {unknown} */
function routeInNext(incoming) {
  const match = isObject(incoming[NEXT]) && incoming[NEXT].match;
  return isObject(match) && isObject(match.definition) && match.definition.pathname;
}

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followRoutes(helper) {
  /** @type {WeakMap<object, unknown>} */
  const inFastify = new WeakMap();
  helper.subscribe("tracing:fastify.request.handler:start", ({ request, route }) => {
    if (isObject(request) && isObject(request.raw) && isObject(route)) inFastify.set(request.raw, route.url);
  });

  helper.intercept(require("http").ServerResponse.prototype, "_storeHeader", (response) => {
    // One that has no socket waits behind another.
    const incoming = isObject(response) && response.socket && response.req;
    const scope = isObject(incoming) ? helper.owners.get(incoming) : undefined;
    if (!scope || !scope.request) return;
    const route = inFastify.get(incoming) || routeInNext(incoming) || routeInExpress(incoming);
    if (typeof route === "string") helper.kernel.declare(scope.request, route);
  });
};
