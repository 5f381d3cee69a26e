// A producer and a consumer for each broker. joins_test.go says what they do.
"use strict";

const http = require("node:http");
const { Pool } = require("pg");

const { SYSTEM, BROKER, TOPIC, ROLE, BODY, DATABASE_URL, LISTEN } = process.env;
const database = new Pool({ connectionString: DATABASE_URL, max: 4, idleTimeoutMillis: 0 });

async function work(body) {
  const text = Buffer.from(body).toString();
  await database.query(`SELECT 1 AS mark_${parseInt(text)}`);
  console.log(text);
}

// Each starts a consumer, or returns the function that publishes.
const clients = {
  async kafka() {
    const { Kafka, CompressionTypes, logLevel } = require("kafkajs");
    const kafka = new Kafka({ brokers: [BROKER], logLevel: logLevel.NOTHING });
    const client = ROLE === "producer" ? kafka.producer() : kafka.consumer({ groupId: TOPIC });
    await client.connect();
    if (ROLE === "producer") return (key, value) => client.send({ topic: TOPIC, compression: CompressionTypes.GZIP, messages: [{ key, value }] });
    await client.subscribe({ topics: [TOPIC], fromBeginning: true });
    const eachBatch = ({ batch }) => Promise.all(batch.messages.map(({ value }) => work(value)));
    return client.run(ROLE === "batches" ? { eachBatch } : { partitionsConsumedConcurrently: 3, eachMessage: ({ message }) => work(message.value) });
  },
  async rabbitmq() {
    const channel = await (await require("amqplib").connect(`amqp://${BROKER}`)).createChannel();
    await channel.assertQueue(TOPIC);
    if (ROLE === "producer") return (_, body) => channel.sendToQueue(TOPIC, Buffer.from(body));
    return channel.consume(TOPIC, async (message) => {
      await work(message.content);
      channel.ack(message);
    });
  },
  async nats() {
    const connection = await require("@nats-io/transport-node").connect({ servers: BROKER });
    if (ROLE === "producer") return (_, body) => connection.publish(TOPIC, body);
    connection.subscribe(TOPIC, { callback: (_, message) => work(message.data) });
    return connection.flush();
  },
};

clients[SYSTEM]().then((publish) => {
  const server = http.createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    const id = request.url.split("/").pop();
    await publish(id, `${id} ${BODY}`);
    response.end();
  });
  const [host, port] = LISTEN.split(":");
  server.listen(port, host, () => console.error(`ready listen=${host}:${server.address().port}`));
});
