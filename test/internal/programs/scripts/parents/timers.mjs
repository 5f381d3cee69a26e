// A Node service whose calls come after its answers.
//
// /signup/REST answers at once, and a timer calls /REST at BACKEND 100 ms later, once a request to /hold/ is in flight.
// That request is answered after the call. /notify/REST does the same, and passes on its traceparent. /soon/REST passes it
// on after 30 ms and waits for nothing, and /child/REST has curl call before it answers.
import { execFile } from "node:child_process";
import { EventEmitter, once } from "node:events";
import http from "node:http";
import { setTimeout as sleep } from "node:timers/promises";

const agent = new http.Agent({ keepAlive: true });
const events = new EventEmitter();
let holding = false;

const call = (path, headers) =>
  new Promise((resolve) => http.get(`http://${process.env.BACKEND}${path}`, { agent, headers }, (answer) => answer.resume().on("end", resolve)));

async function beside(path, headers) {
  await sleep(100);
  if (!holding) await once(events, "hold");
  await call(path, headers);
  events.emit("called");
}

const routes = {
  signup: (path) => void beside(path, {}),
  notify: (path, traceparent) => void beside(path, { traceparent }),
  soon: (path, traceparent) => void sleep(30).then(() => call(path, { traceparent })),
  child: (path) => new Promise((resolve) => execFile("curl", ["-s", `http://${process.env.BACKEND}${path}`], resolve)),
  async hold() {
    holding = true;
    events.emit("hold");
    await once(events, "called");
    holding = false;
  },
};

const server = http.createServer({ keepAliveTimeout: 0 }, async (request, response) => {
  const [, route, rest] = request.url.match(/^\/([^/]*)(\/.*)/);
  await routes[route](rest, request.headers.traceparent);
  response.end();
});
const [host, port] = process.env.LISTEN.split(":");
server.listen(Number(port), host, () => console.error(`ready listen=${host}:${server.address().port}`));
