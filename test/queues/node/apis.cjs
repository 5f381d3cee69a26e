// Answers GET /OPERATION/ID with calls of APIs that ride on HTTP, which apis_test.go serves.
"use strict";

const { once } = require("node:events");
const http = require("node:http");
const http2 = require("node:http2");
const { Anthropic } = require("@anthropic-ai/sdk");
const s3 = require("@aws-sdk/client-s3");
const sqs = require("@aws-sdk/client-sqs");
const elastic = require("@elastic/elasticsearch");
const { OpenAI } = require("openai");

const { SECRET, BACKEND } = process.env;
const endpoint = `http://${BACKEND}`;
const ignore = () => {};

const aws = { endpoint, region: "local", credentials: { accessKeyId: "test", secretAccessKey: "test" } };
const objects = new s3.S3Client({ ...aws, forcePathStyle: true });
const queues = new sqs.SQSClient(aws);
const search = new elastic.Client({ node: endpoint });
const openai = new OpenAI({ baseURL: `${endpoint}/v1`, apiKey: "test" });
const anthropic = new Anthropic({ baseURL: endpoint, apiKey: "test" });
const messages = [{ role: "user", content: SECRET.repeat(1000) }];

async function post(path, body, headers = {}) {
  const response = await fetch(endpoint + path, { method: "POST", body: JSON.stringify(body), headers: { "content-type": "application/json", ...headers } });
  await response.arrayBuffer();
}

async function postOverHTTP2(path, body, headers = {}) {
  const session = http2.connect(endpoint);
  await once(session.request({ ":method": "POST", ":path": path, ...headers }).end(JSON.stringify(body)).resume(), "close");
  session.close();
}

const operations = {
  async aws() {
    const object = { Bucket: "photos", Key: "a/b.txt" };
    await objects.send(new s3.PutObjectCommand({ ...object, Body: SECRET }));
    await objects.send(new s3.HeadObjectCommand(object));
    await objects.send(new s3.DeleteObjectCommand({ ...object, Key: "missing" })).catch(ignore);
    await queues.send(new sqs.PurgeQueueCommand({ QueueUrl: `${endpoint}/1/jobs` }));
  },
  async elasticsearch() {
    await search.index({ index: "books", document: { SECRET } });
    await search.search({ index: "books", query: { match: { SECRET } } });
  },
  async rpc() {
    await post("/twirp/shop.Till/Pay", { SECRET });
    await post("/shop.Till/Open", {}, { "content-type": "application/grpc-web+proto" });
    await post("/api/shop.Till/Count", { SECRET }, { "connect-protocol-version": "1" });
    await postOverHTTP2("/shop.Till/Close", { SECRET }, { "connect-protocol-version": "1" });
  },
  async graphql() {
    await post("/graphql", { query: `query Books { books(by: "${SECRET}") { id } }`, variables: { SECRET } });
    await postOverHTTP2("/graphql", { query: "query A { a } mutation Refused { b }", operationName: "Refused" });
  },
  async jsonrpc() {
    await post("/jsonrpc", { jsonrpc: "2.0", id: 1, method: "tools/list", params: [SECRET] });
    await post("/jsonrpc", { jsonrpc: "2.0", id: 2, method: "Refused" });
  },
  async models() {
    await openai.chat.completions.create({ model: "small", messages });
    await openai.chat.completions.stream({ model: "streamed", messages, stream_options: { include_usage: true } }).done();
    await anthropic.messages.stream({ model: "large", messages, max_tokens: 9 }).done();
  },
};

const server = http.createServer(async (request, response) => {
  await operations[request.url.split("/")[1]]();
  response.end();
});
server.listen(0, "127.0.0.1", () => console.error(`ready listen=127.0.0.1:${server.address().port}`));
