// A shop on Next.js.
import Redis from "ioredis";
import { Pool } from "pg";

const database = new Pool({ connectionString: process.env.DATABASE_URL, max: Number(process.env.POOL_SIZE) });
let cache;

export async function GET(_, { params }) {
  const { id } = await params;
  cache ??= new Redis(process.env.REDIS_URL);
  await (await fetch(`http://${process.env.BACKEND}/stock/${id}`)).json();
  await database.query(`SELECT price($1) AS mark_${id % 16}`, [id]);
  await cache.exists(Array((id % 16) + 1).fill(`order:${id}`));
  return Response.json({ id });
}
