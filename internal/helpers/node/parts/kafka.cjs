// Follows records through kafkajs.
"use strict";

const { isObject, onceEach } = require("../helper.cjs");
const { Operation, operate } = require("../operations.cjs");

/** @param {any} list @returns {any[]} */
const objectsIn = (list) => (Array.isArray(list) ? list.filter(isObject) : []);

/** The last of several counts. @param {any} message */
const traceparentOf = ({ headers }) => (isObject(headers) ? [].concat(headers.traceparent).pop() : undefined);

/** Returns what a Produce request holds for each partition. @param {any} request */
const partitionsOf = (request) =>
  objectsIn(request && request.topicData).flatMap(({ topic, partitions }) =>
    objectsIn(partitions).map(({ partition, messages }) => ({ topic, partition, messages: objectsIn(messages) })),
  );

/** Returns a copy of a request whose messages have more headers. @param {any} request @param {object} added */
const withHeaders = (request, added) => ({
  ...request,
  topicData: request.topicData.map((/** @type {any} */ topic) => ({
    ...topic,
    partitions: topic.partitions.map((/** @type {any} */ partition) => ({
      ...partition,
      messages: partition.messages.map((/** @type {any} */ message) =>
        isObject(message) && !traceparentOf(message)
          ? Object.assign(Object.create(Object.getPrototypeOf(message)), message, { headers: { ...added, ...message.headers } })
          : message,
      ),
    })),
  })),
});

/** Returns where the records of a request have gone. @param {any} response @param {any[]} args */
function placesOf(response, [request]) {
  const answers = objectsIn(response && response.topics).flatMap(({ topicName, partitions }) =>
    objectsIn(partitions).map((answer) => ({ ...answer, topic: topicName })),
  );
  return partitionsOf(request).map(({ topic, partition, messages }) => {
    const { baseOffset, offset = baseOffset } = answers.find((each) => each.topic === topic && each.partition === partition) || {};
    return { destination: topic, partition, offset, count: messages.length, timestamps: [messages.length && messages[0].timestamp] };
  });
}

/** @param {any} batch @returns {import("../operations.cjs").Run[]} */
function runsOf({ topic, partition, messages }) {
  const runs = [];
  for (const { offset, timestamp } of objectsIn(messages)) {
    const run = runs[runs.length - 1];
    if (run && Number(run.offset) + run.count === Number(offset)) {
      run.count++;
      run.timestamps[1] = timestamp;
    } else {
      runs.push({ destination: topic, partition, offset, count: 1, timestamps: [timestamp] });
    }
  }
  return runs;
}

/** @param {import("../helper.cjs").Helper} helper */
module.exports = function followKafka(helper) {
  /** @param {unknown} _ @param {any[]} args */
  function produce(_, args) {
    const sent = partitionsOf(args[0]);
    // Messages that have a context are another tracer's, or pass on what they were given.
    if (sent.every(({ messages }) => messages.every(traceparentOf))) return undefined;
    const count = sent.reduce((sum, { messages }) => sum + messages.length, 0);
    const made = new Operation(helper, "kafka").produce({ destination: sent[0].topic, count });
    const added = made.headers();
    if (added.length) args[0] = withHeaders(args[0], Object.fromEntries(added));
    return made;
  }
  helper.onLoad(/\/kafkajs\/src\/broker\/index\.js$/, ({ prototype = {} }) => operate(helper, prototype, "produce", produce, placesOf));

  // A runner holds the application's handlers.
  const followHandlers = onceEach((runner) => {
    operate(helper, runner, "eachMessage", (_, [{ topic, partition, message }]) =>
      new Operation(helper, "kafka").consume(runsOf({ topic, partition, messages: [message] })[0], traceparentOf(message)),
    );
    operate(helper, runner, "eachBatch", (_, [{ batch }]) =>
      new Operation(helper, "kafka").consumeAll(runsOf(batch), objectsIn(batch.messages).map(traceparentOf)),
    );
  });
  helper.onLoad(/\/kafkajs\/src\/consumer\/runner\.js$/, ({ prototype = {} }) => {
    for (const name of ["processEachMessage", "processEachBatch"]) helper.intercept(prototype, name, followHandlers);
  });
};
