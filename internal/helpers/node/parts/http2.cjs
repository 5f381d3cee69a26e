// Says for whom each stream of a client's session is.
"use strict";

const fields = require("../fields.cjs");
const { sessionPrototype } = require("../sessions.cjs");

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followHTTP2(helper) {
  /** @param {any} stream */
  function announce(stream) {
    const scope = helper.owners.get(stream);
    if (scope && stream.session) helper.kernel.call(stream.session.socket, stream.id, scope.request);
  }
  helper.intercept(
    sessionPrototype(),
    "request",
    () => {},
    (session, stream) => {
      fields.called(helper, session, stream);
      if (!helper.serving) return;
      helper.ownStream(stream, helper.current());
      if (stream.pending) stream.once("ready", () => helper.safely(announce, stream));
      else announce(stream);
    },
  );
};
