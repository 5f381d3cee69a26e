// Answers GET /OPERATION/ID with calls of the usual clients. protocols_test.go lists the spans of each.
"use strict";

const assert = require("node:assert");
const dns = require("node:dns");
const http = require("node:http");
const { promisify } = require("node:util");
const { jetstreamManager } = require("@nats-io/jetstream");
const { Queue, Worker } = require("bullmq");

const { SECRET, MONGODB, RABBITMQ, NATS, MQTT, MEMCACHED, REDIS } = process.env;
const ignore = () => {};

async function connect() {
  const collection = new (require("mongodb").MongoClient)(`mongodb://${MONGODB}`).db("shop").collection("node");
  const mqtt = await require("mqtt").connectAsync(`mqtt://${MQTT}`, { protocolVersion: 5 });
  await mqtt.subscribeAsync("node/+/1", { qos: 1 });
  const nats = await require("@nats-io/transport-node").connect({ servers: NATS });
  const channel = await (await require("amqplib").connect(`amqp://${RABBITMQ}`)).createConfirmChannel();
  await channel.assertQueue("node");
  const manager = await jetstreamManager(nats);
  await manager.streams.add({ name: "store", subjects: ["stored"] });
  await manager.consumers.add("store", { durable_name: "all", ack_policy: "explicit" });
  const streams = manager.jetstream();
  const consumer = await streams.consumers.get("store", "all");
  await consumer.consume({ callback: (message) => collection.estimatedDocumentCount().then(() => message.ack()) });
  const cache = require("memjs").Client.create(MEMCACHED, { retries: 1, timeout: 30, logger: { log: ignore } });
  const redis = { connection: { host: "127.0.0.1", port: Number(REDIS.split(":")[1]) } };
  const jobs = new Queue("jobs", redis);
  new Worker("jobs", ({ data }) => collection.distinct("key", data), redis);

  return {
    async mongodb(key) {
      await collection.insertMany([{ _id: key, key }, { key }]);
      await collection.insertOne({ _id: key }).catch(ignore);
      await collection.find({ key }).batchSize(1).limit(2).toArray();
    },
    async mqtt(key, number) {
      const properties = { userProperties: { [SECRET]: key } };
      for (const qos of [0, 1, 2]) await mqtt.publishAsync(`node/${number}/${qos}`, key, { qos, properties });
    },
    async nats(key) {
      nats.publish("node.told", key);
      await nats.request("node.asked", key).catch(ignore);
    },
    async amqp(key) {
      channel.sendToQueue("node", Buffer.from(key));
      await channel.waitForConfirms();
    },
    async dns(_, number) {
      await dns.promises.resolve4("ok.test.");
      const { address } = await promisify(dns.lookup)(`${number}x`, 4);
      assert.equal(address, "127.0.0.1");
    },
    async jetstream(key) {
      await streams.publish("stored", key);
    },
    async binary(key) {
      await cache.set(key, key.repeat(2000), {});
      await cache.get(`${key}missing`);
      await cache.increment(key, 1, {}).catch(ignore);
    },
    async jobs(key) {
      await jobs.add("job", { key });
    },
  };
}

connect().then((operations) => {
  const server = http.createServer(async (request, response) => {
    const [, operation, number] = request.url.split("/");
    await operations[operation](SECRET + number, number);
    response.end();
  });
  server.listen(0, "127.0.0.1", () => console.error(`ready listen=127.0.0.1:${server.address().port}`));
});
