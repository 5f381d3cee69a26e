// The Node service of programs/late-service. It serves HTTP/2 if SERVE is h2c.
import http from "node:http";
import http2 from "node:http2";

const agent = new http.Agent({ keepAlive: true });
const call = (rest) =>
  http.get(`http://${process.env.BACKEND}/${rest.join("/")}`, { agent }, (reply) => reply.resume()).on("error", console.error);

const server = (process.env.SERVE === "h2c" ? http2 : http).createServer((request, response) => {
  const [, route, ...rest] = request.url.split("/");
  response.end();
  let n = 0;
  if (route === "poll") setInterval(() => call([...rest, ++n]), 1000);
  else setTimeout(() => call(rest.slice(1)), Number(rest[0]));
});
const [host, port] = process.env.LISTEN.split(":");
server.listen({ host, port, backlog: 1024 }, () => console.error(`ready listen=${host}:${server.address().port}`));
