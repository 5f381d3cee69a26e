// Asks the module that the argument names for the route of each request below, in both releases of Express.
"use strict";

const assert = require("assert");
const { once } = require("events");

const { routeInExpress } = require(process.argv[2]);

const routes = [
  // A value that is also a literal comes first, as the first request is the one that is taken apart.
  ["/users/users/orders/7", "/users/:name/orders/:id"],
  ["/USERS/a%20b/orders/7?q=/x", "/users/:name/orders/:id"],
  ["/users/ann", "/users/:name"],
  ["/users/ann/failing", "/users/:name/failing"],
  ["/v1/1/orders/1", "/v:major/:tenant/orders/:id"],
  ["/first/orders/7", "/first/orders/:id"],
  ["/second/orders/7", "/second/orders/:id"],
  ["/admin/ann/shops/7/orders/7", "/admin/:owner/shops/:shop/orders/:id"],
  ["/plain/7", "/plain/:id"],
  ["/any42/orders/7", "none"],
  ["/missing", "none"],
];

async function check(express) {
  const answer = (request, response) => response.end(routeInExpress(request) || "none");
  const orders = () =>
    express
      .Router()
      .get("/", answer)
      .get("/orders/:id", answer)
      .get("/failing", (request, response, next) => next(new Error()));
  const app = express()
    .use("/users/:name", orders())
    .use("/v:major/:tenant", orders())
    .use(["/first", "/second"], orders())
    .use("/admin/:owner", express().use("/shops/:shop", orders()))
    .use(express.Router().get("/plain/:id", answer))
    .use(/^\/any\d+/, orders())
    .use(answer)
    .use((error, request, response, next) => (error ? answer(request, response) : next()));
  const server = app.listen(0, "127.0.0.1");
  await once(server, "listening");
  for (const [path, route] of routes) {
    assert.equal(await (await fetch(`http://127.0.0.1:${server.address().port}${path}`)).text(), route);
  }
  server.close();
}

for (const release of ["express", "express4"]) check(require(release));
