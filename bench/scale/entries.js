import process from "node:process";
import { createService } from "../../dist/mod.js";
import { say } from "../support/copy.js";
import { user } from "../support/data.js";
import {
  elapsed,
  interleave,
  redis,
  role,
  roleArgs,
  settledHeap,
  timed,
} from "../support/measure.js";
import { atSizes } from "../support/sizes.js";

if (role) {
  const max = Number(roleArgs[0]);
  const get = createService({ redis }).cache(user, { ttl: "1h", store: false, memory: { max } });
  const before = await settledHeap();
  const ms = await elapsed(async () => {
    for (let id = 0; id < max; id++) await get(id);
  });
  const heap = (await settledHeap() - before) / max;
  const ids = Array.from({ length: 2 ** 20 }, () => Math.floor(Math.random() * max));
  const { hit } = await interleave({ hit: timed(get, ids) });
  say({ fill: 1000 * ms / max, heap, hit });
} else {
  await atSizes([100_000, 1_000_000], "entries", {
    fill: ["Cache: a miss", "µs"],
    hit: ["Cache: a hit, for a random key", "ns"],
    heap: ["Cache: heap per entry, before a hit", "bytes"],
  });
}
process.exit(0);
