// What the programs of formats 3 and 4 share.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../support/process.js";
import { open } from "../support/services.js";
import { Scope } from "../support/test.js";
import { MEDIA } from "./media.js";

export const folderOf = (format) => join(root, `tests/stored/format_${format}`);

export const serviceOn = (scope, medium) =>
  open(scope, medium.open ? { snapshots: medium.open() } : { redis: medium.url });

export async function writeFormatSamples(format, publish) {
  mkdirSync(folderOf(format));
  for (const name of ["redis", "files"]) {
    await Scope.run(async (scope) => {
      const medium = await MEDIA[name](scope);
      const { bg, close } = serviceOn(scope, medium);
      await publish(bg);
      await close();
      const text = `${JSON.stringify(await medium.dump(), null, 2)}\n`;
      writeFileSync(join(folderOf(format), `${name}.json`), text);
    });
  }
}
