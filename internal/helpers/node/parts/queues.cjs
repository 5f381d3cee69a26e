// Follows messages through amqplib, and through the client of NATS.
"use strict";

const { isObject, onceEach } = require("../helper.cjs");
const { Operation, operate } = require("../operations.cjs");

/** What a server of NATS counts of the headers beside their names and values, and more. */
const NATS_FRAMING = 4096;

/** @param {any} fields */
const routeOf = ({ exchange, routingKey }) => ({ destination: [exchange, routingKey].filter((part) => typeof part === "string" && part).join(":") });

/** Whether a subject is the application's, and not that of an acknowledgement or of JetStream's API. @param {unknown} subject */
const isOwn = (subject) => typeof subject === "string" && !subject.startsWith("$");

/** @param {any} headers */
const natsTraceparent = (headers) => (isObject(headers) && typeof headers.last === "function" ? headers.last("traceparent") : undefined);

/** @param {import("../helper.cjs").Helper} helper */
function followRabbitMQ(helper) {
  /** @param {unknown} _ @param {any[]} args */
  function publish(_, [fields, properties]) {
    // The client has made these for this message, with the application's as their prototype.
    const headers = isObject(fields) && isObject(properties) && properties.headers;
    if (!isObject(headers) || headers.traceparent) return undefined;
    const made = new Operation(helper, "rabbitmq").produce(routeOf(fields));
    for (const [name, value] of made.headers()) if (!(name in headers)) headers[name] = value;
    return made;
  }
  /** @param {unknown} _ @param {any[]} args */
  function deliver(_, [fields, message]) {
    if (!isObject(fields) || !isObject(message)) return undefined;
    const { headers } = message.properties || {};
    return new Operation(helper, "rabbitmq").consume(routeOf(fields), headers && headers.traceparent);
  }
  helper.onLoad(/\/amqplib\/lib\/channel\.js$/, ({ Channel, BaseChannel }) => {
    if (!Channel || !BaseChannel) return;
    operate(helper, Channel.prototype, "sendMessage", publish);
    operate(helper, BaseChannel.prototype, "dispatchMessage", deliver);
  });
}

/** @param {import("../helper.cjs").Helper} helper */
function followNATS(helper) {
  /** @type {any} */
  let Headers;
  helper.onLoad(/\/(nats-core\/lib|nats-base-client)\/headers\.js$/, (exported) => void (Headers = exported.MsgHdrsImpl));

  /** @param {any} protocol @param {any[]} args */
  function publish({ info }, args) {
    const [subject, payload = "", options] = args;
    const own = isObject(options) ? options.headers : undefined;
    if (!isOwn(subject) || natsTraceparent(own)) return undefined;
    const made = new Operation(helper, "nats").produce({ destination: subject });
    const added = Headers && info && info.headers && payload !== null && (!own || own instanceof Headers) ? made.headers() : [];
    // A character takes three bytes at most.
    const size = (typeof payload === "string" ? 3 : 1) * (added.length && payload.length) + (added.length && own ? own.encode().length : 0);
    if (added.length && size + NATS_FRAMING < info.max_payload) {
      const headers = own ? Headers.decode(own.encode()) : new Headers();
      for (const [name, value] of added) if (!headers.has(name)) headers.set(name, value);
      args[2] = { ...options, headers };
    }
    return made;
  }

  /** @param {any} message */
  const consume = (message) =>
    isObject(message) && isOwn(message.subject) && !message.subject.startsWith("_INBOX.")
      ? new Operation(helper, "nats").consume({ destination: message.subject }, natsTraceparent(message.headers))
      : undefined;
  // A subscription with no callback of the application's only queues its messages for an iterator. JetStream's have the library's.
  const followCallback = onceEach((subscription) => {
    if (!subscription.noIterator) return;
    operate(helper, subscription, "callback", (_, [, message]) => (isObject(message) && /^\$JS\.ACK\./.test(message.reply) ? undefined : consume(message)));
  });
  const followConsumer = onceEach((consumer) => operate(helper, consumer, "callback", (_, [message]) => consume(message)));
  helper.onLoad(/\/jetstream\/lib\/(push)?consumer\.js$/, (exported) => {
    const Messages = exported.PullConsumerMessagesImpl || exported.PushConsumerMessagesImpl;
    if (Messages) helper.intercept(Messages.prototype, "_push", followConsumer);
  });
  helper.onLoad(/\/(nats-core\/lib|nats-base-client)\/protocol\.js$/, ({ ProtocolHandler }) => {
    if (!ProtocolHandler) return;
    operate(helper, ProtocolHandler.prototype, "publish", publish);
    helper.intercept(ProtocolHandler.prototype, "processMsg", ({ subscriptions }, [message]) => {
      const subscription = subscriptions && isObject(message) && subscriptions.get(message.sid);
      if (subscription) followCallback(subscription);
    });
  });
}

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followQueues(helper) {
  followRabbitMQ(helper);
  followNATS(helper);
};
