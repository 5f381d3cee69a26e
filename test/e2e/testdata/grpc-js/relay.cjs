// The relay on @grpc/grpc-js. It answers /relay/REST as its backend answers /REST.
"use strict";

const grpc = require("@grpc/grpc-js");

const path = "/test.Relay/Call";
const same = (bytes) => bytes;
const backend = new grpc.Client(process.env.BACKEND.split("://")[1], grpc.credentials.createInsecure());

const server = new grpc.Server();
server.register(
  path,
  (call, answer) => backend.makeUnaryRequest(path, same, same, call.request.subarray("/relay".length), (error, body) => answer(error && { code: error.code }, body)),
  same,
  same,
  "unary",
);
server.bindAsync(process.env.LISTEN, grpc.ServerCredentials.createInsecure(), (error, port) => {
  if (error) throw error;
  console.error(`ready listen=${process.env.LISTEN.split(":")[0]}:${port}`);
});
