// A shop on Fastify.
import fastify from "fastify";
import undici from "undici";
import shop from "./shop.cjs";

const get = async (url) => (await undici.request(url)).body.json();

async function user(app) {
  app.addHook("onRequest", async (request) => {
    request.user = request.headers.authorization;
  });
  app.get("/orders/:id", (request) => shop.order(request.params.id, get));
  app.get("/receipts/:id", async (request) => {
    setTimeout(shop.order, 20, request.params.id, get);
    return {};
  });
}

await fastify().decorateRequest("user").register(user, { prefix: "/users/:name" }).listen({ host: shop.host, port: shop.port });
