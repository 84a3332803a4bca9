import { fromCopy } from "./copy.js";
import { report } from "./measure.js";

/** Runs a copy for each size, and reports each field of the answers under its work and unit. */
export async function atSizes(sizes, noun, fields) {
  const answers = [];
  for (const size of sizes) answers.push(await fromCopy("size", size));
  for (const [field, [work, unit]] of Object.entries(fields)) {
    const cells = sizes.map((
      size,
      i,
    ) => [`${size.toLocaleString("en")} ${noun}`, answers[i][field]]);
    report(work, unit, Object.fromEntries(cells));
  }
}
