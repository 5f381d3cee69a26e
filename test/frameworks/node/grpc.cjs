// A shop on grpc-js. A call's message is the path of an order.
"use strict";

const grpc = require("@grpc/grpc-js");
const shop = require("./shop.cjs");

const order = (call, answer) => shop.order(call.request.split("/").pop()).then(() => answer(null, ""), answer);

const server = new grpc.Server();
server.register("/test.Relay/Call", order, Buffer.from, String, "unary");
server.bindAsync(process.env.LISTEN, grpc.ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
});
