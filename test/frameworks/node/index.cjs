// A shop on Express.
"use strict";

const express = require("express");
const shop = require("./shop.cjs");

const orders = express.Router({ mergeParams: true });
orders.get("/orders/:id", async (request, response) => response.json(await shop.order(request.params.id)));
orders.get("/receipts/:id", (request, response) => {
  response.json({});
  setTimeout(shop.order, 20, request.params.id);
});
const users = express.Router().use("/:name", orders);

express().use(express.json()).use("/users", users).listen(shop.port, shop.host);
