import { user } from "./data.js";
import { interleave, timed } from "./measure.js";

export const IDS = Array.from({ length: 1024 }, (_, i) => i);

/** Fills every contestant, then times hits. A load during the timing is an error. */
export async function timeHits(contestants, setting, args, options) {
  let loads = 0;
  const load = () => Promise.resolve(user(++loads));
  const loops = {};
  for (const [name, create] of Object.entries(contestants)) {
    const call = create(load, setting);
    for (const arg of args) await call(arg);
    loops[name] = timed(call, args, options);
  }
  const filled = loads;
  const samples = await interleave(loops);
  if (loads !== filled) throw new Error(`${loads - filled} calls were misses`);
  return samples;
}
