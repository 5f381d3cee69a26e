// The Node relay. It speaks gRPC by hand, on the http2 module.
import { readFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { buffer } from "node:stream/consumers";

const serves = process.env.SERVE;
const [calls, backend] = process.env.BACKEND.split("://");
const trusting = { rejectUnauthorized: false };
const isGRPC = (scheme) => scheme.startsWith("grpc");
const origin = `${["https", "h2", "grpcs"].includes(calls) ? "https" : "http"}://${backend}`;

function framed(message) {
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(Buffer.byteLength(message), 1);
  return Buffer.concat([prefix, Buffer.from(message)]);
}

const client = calls === "https" ? https : http;
const agent = new client.Agent({ keepAlive: true, ...trusting });

async function callHTTP1(path, headers) {
  const response = await new Promise((resolve, reject) => client.get(origin + path, { agent, headers }, resolve).on("error", reject));
  return [response.statusCode, await buffer(response)];
}

// A protocol error is an unhandled event, which ends the process.
let session;

async function callHTTP2(path, headers) {
  session ??= http2.connect(origin, trusting);
  const grpc = { ":method": "POST", ":path": "/test.Relay/Call", "content-type": "application/grpc", te: "trailers" };
  const stream = session.request({ ...headers, ...(isGRPC(calls) ? grpc : { ":path": path }) });
  if (isGRPC(calls)) stream.end(framed(path));
  const fields = {};
  for (const event of ["response", "trailers"]) stream.on(event, (more) => Object.assign(fields, more));
  const body = await buffer(stream);
  return isGRPC(calls) ? [fields["grpc-status"] === "0" ? 200 : 502, body.subarray(5)] : [fields[":status"], body];
}

async function answer(path, request) {
  const [, route, rest] = path.match(/^\/([^/]*)(\/.*)/);
  const { traceparent } = request.headers;
  console.log("served");
  if (route === "status") return [parseInt(rest.slice(1)), ""];
  if (route === "echo") return [200, JSON.stringify({ Traceparents: traceparent?.split(", ") })];
  return (calls.startsWith("http") ? callHTTP1 : callHTTP2)(rest, route === "forward" ? { traceparent } : {});
}

async function serve(request, response) {
  const message = await buffer(request);
  const [status, body] = await answer(isGRPC(serves) ? message.subarray(5).toString() : request.url, request);
  if (isGRPC(serves)) {
    response.setHeader("content-type", "application/grpc");
    response.addTrailers({ "grpc-status": status === 200 ? 0 : status < 100 ? status : 2 });
    response.end(framed(body));
  } else {
    response.statusCode = status;
    response.end(body);
  }
}

const pem = readFileSync(process.env.CERT);
const create = {
  http: http.createServer, https: https.createServer,
  h2c: http2.createServer, grpc: http2.createServer,
  h2: http2.createSecureServer, grpcs: http2.createSecureServer,
}[serves];
const server = create({ key: pem, cert: pem, keepAliveTimeout: 0 }, serve);
const [host, port] = process.env.LISTEN.split(":");
server.listen(Number(port), host, () => console.error(`ready listen=${host}:${server.address().port}`));
