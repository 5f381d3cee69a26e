// A shop on Express 4, in the style of its time.
"use strict";

const http = require("http");
const express = require("express4");
const shop = require("./shop.cjs");

function order(id, done) {
  http.get(shop.stockOf(id), (stock) =>
    stock.resume().on("end", () => shop.database.query(shop.queryOf(id), [id], (error) => (error ? done(error) : shop.cache.exists(shop.keysOf(id), done)))),
  );
}

const user = express.Router();
user.get("/orders/:id", (request, response, next) => order(request.params.id, (error) => (error ? next(error) : response.json({}))));
user.get("/receipts/:id", (request, response) => {
  response.json({});
  setTimeout(order, 20, request.params.id, () => {});
});

express().use(express.json()).use("/users/:name", user).listen(shop.port, shop.host);
