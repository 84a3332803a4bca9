// Usage: psql -f schema.sql, then in any number of processes:
// DATABASE_URL=postgres://... REDIS_URL=redis://localhost PORT=3000 bun server.ts
import process from "node:process";
import { serve } from "@hono/node-server";
import { Hono } from "hono";
import { getCookie, setCookie } from "hono/cookie";
import { createService, optionsFromEnv } from "lastgood";
import postgres from "postgres";
import { shop } from "./dataset.ts";
import { loadShop } from "./loader.ts";

const sql = postgres(process.env.DATABASE_URL!);
const { bg } = createService(optionsFromEnv());
bg.write(shop, loadShop(sql), { every: "10s", fullEvery: "1h" });
const mirror = await bg.read(shop, { tables: { prices: { sorted: { cheapest: "cents" } } } })
  .ready();

const app = new Hono();

app.get("/products", async (c) => {
  // A visitor who has made an edit sees it here. If that cannot be, the last good data will do.
  const atLeast = Number(getCookie(c, "version") ?? 0);
  await mirror.ready({ atLeast, timeout: "2s" }).catch(() => {});
  const { products, prices } = mirror.get();
  const { sku, cents } = c.req.query();
  const after = sku && /^-?\d+$/.test(cents) ? { sku, cents: Number(cents) } : undefined;
  const page = prices.range("cheapest", { after, limit: 20 });
  const last = page.at(19);
  return c.json({
    items: page.map((price) => ({ ...products.get(price.sku), ...price })),
    next: last && `/products?${new URLSearchParams({ sku: last.sku, cents: `${last.cents}` })}`,
  });
});

app.put("/products/:sku", async (c) => {
  const [sku, { name, cents }] = [c.req.param("sku"), await c.req.json()];
  if (sku.length > 100 || typeof name !== "string" || !Number.isInteger(cents)) {
    return c.text("Give a short sku, a name and cents", 400);
  }
  await sql.begin((tx) => [
    tx`insert into products values (${sku}, ${name}) on conflict (sku) do update set name = ${name}`,
    tx`insert into prices values (${sku}, ${cents}) on conflict (sku) do update set cents = ${cents}`,
  ]);
  const { version } = await bg.refresh(shop);
  setCookie(c, "version", String(version));
  return c.body(null, 204);
});

serve(
  { fetch: app.fetch, hostname: "127.0.0.1", port: Number(process.env.PORT ?? 3000) },
  ({ port }) => console.log(`http://127.0.0.1:${port}`),
);
