// Answers GET /OPERATION/ID with calls of the usual clients. protocols_test.go lists the spans of each.
"use strict";

const dns = require("node:dns/promises");
const http = require("node:http");

const { SECRET, MONGODB, RABBITMQ, NATS, MQTT } = process.env;
const ignore = () => {};

async function connect() {
  const collection = new (require("mongodb").MongoClient)(`mongodb://${MONGODB}`).db("shop").collection("node");
  const mqtt = await require("mqtt").connectAsync(`mqtt://${MQTT}`, { protocolVersion: 5 });
  await mqtt.subscribeAsync("node/+/1", { qos: 1 });
  const nats = await require("@nats-io/transport-node").connect({ servers: NATS });
  const channel = await (await require("amqplib").connect(`amqp://${RABBITMQ}`)).createConfirmChannel();
  await channel.assertQueue("node");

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
    async dns() {
      await dns.resolve4("ok.test.");
      await dns.lookup("missing.test.", 4).catch(ignore);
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
