// A Node service that answers /CLIENT/SCHEME/REST with what /REST gives at the origin in the variable SCHEME. The call has
// the request's method and body, and a header NAME for each call-NAME.
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { buffer } from "node:stream/consumers";
import { setImmediate as turn } from "node:timers/promises";

// As on a kernel without IPv6, where no such socket can be made.
if (process.env.SETUP === "ipv4") process.binding("tcp_wrap").TCP.prototype.bind6 = () => -97;

const agents = { "http:": new http.Agent({ keepAlive: true }), "https:": new https.Agent({ keepAlive: true }) };
const sessions = {};

function unchanged(given, sent) {
  if (/traceparent/.test(JSON.stringify(sent)) !== "traceparent" in given) throw new Error("the call's own headers have changed");
}

/** Each part of the body that looks like a request is a write of its own. */
async function send(call, body) {
  for (const part of body ? body.toString("latin1").split(/(?=GET )/) : []) {
    call.write(part, "latin1");
    await turn();
  }
  call.end();
}

const overHTTP = (pooled) => (url, { method, headers, body }) =>
  new Promise((resolve, reject) => {
    const call = (url.protocol === "http:" ? http : https).request(url, { method, headers, agent: pooled && agents[url.protocol] }, (answer) => {
      unchanged(headers, [call.getHeaders(), call._header]);
      resolve(buffer(answer));
    });
    send(call.on("error", reject), body);
  });

const clients = {
  agent: overHTTP(true),
  once: overHTTP(false),
  fetch: async (url, options) => buffer((await fetch(url, options)).body),
  async http2(url, { method, headers, body }) {
    const call = (sessions[url.origin] ??= http2.connect(url.origin)).request({ ":method": method, ":path": url.pathname, ...headers });
    if (body) await send(call, body);
    const answer = await buffer(call);
    unchanged(headers, call.sentHeaders);
    return answer;
  },
};

const server = http.createServer({ keepAliveTimeout: 0, maxHeaderSize: 1 << 16 }, async (incoming, response) => {
  const [, client, scheme, rest] = incoming.url.match(/^\/(\w+)\/(\w+)(\/.*)/);
  const own = Object.entries(incoming.headers).filter(([name]) => name.startsWith("call-"));
  const headers = Object.freeze(Object.fromEntries(own.map(([name, value]) => [name.slice("call-".length), value])));
  const body = incoming.method === "POST" ? await buffer(incoming) : undefined;
  response.end(await clients[client](new URL(process.env[scheme.toUpperCase()] + rest), { method: incoming.method, headers, body }));
});
const [host, port] = process.env.LISTEN.split(":");
server.listen(Number(port), host, () => console.error(`ready listen=${host}:${server.address().port}`));
