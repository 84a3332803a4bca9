// Says which network an IPv4 address belongs to. ASN_URL is a CSV of ranges, which may be gzipped.
import process from "node:process";
import { createService, defineTable, fromUrl } from "lastgood";
import { csv } from "lastgood/formats";

type Range = { start: number; end: number; asn: number; name: string };
const ranges = defineTable<Range>("asn", { key: "start", packed: true });
const columns = { start: "integer", end: "integer", asn: "integer", name: "text" } as const;
const parse = csv({ header: false, columns });

const { bg } = createService({ redis: process.env.REDIS_URL });
bg.write(ranges, fromUrl(process.env.ASN_URL!, { parse }), { every: "1d" });
const mirror = await bg.read(ranges, { sorted: { start: "start" } }).ready();

// For `deno serve` or `bun run`. A request names an address, as in /8.8.8.8.
export default {
  fetch(request: Request): Response {
    const bytes = /^\/(\d+)\.(\d+)\.(\d+)\.(\d+)$/.exec(new URL(request.url).pathname) ?? [];
    const ip = bytes.slice(1).reduce((sum, byte) => 256 * sum + Number(byte), 0);
    const [range] = mirror.get().range("start", { lte: ip, reverse: true, limit: 1 });
    return range && ip <= range.end ? Response.json(range) : new Response(null, { status: 404 });
  },
};
