// What the applications do behind their routers.
"use strict";

const Redis = require("ioredis");
const { Pool } = require("pg");

const [host, port] = process.env.LISTEN.split(":");
const database = new Pool({ connectionString: process.env.DATABASE_URL, max: Number(process.env.POOL_SIZE) });
const cache = new Redis(process.env.REDIS_URL);

const stockOf = (id) => `http://${process.env.BACKEND}/stock/${id}`;
const queryOf = (id) => `SELECT price($1) AS mark_${id % 16}`;
const keysOf = (id) => Array((id % 16) + 1).fill(`order:${id}`);

// Some take a connection for themselves, as for a transaction.
async function price(id) {
  if (id % 3) return database.query(queryOf(id), [id]);
  const client = await database.connect();
  try {
    return await client.query(queryOf(id), [id]);
  } finally {
    client.release();
  }
}

async function order(id, get = async (url) => (await fetch(url)).json()) {
  await get(stockOf(id));
  await price(id);
  await cache.exists(keysOf(id));
  return { id };
}

module.exports = { host, port: Number(port), database, cache, stockOf, queryOf, keysOf, order };
