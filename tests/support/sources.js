import { Buffer } from "node:buffer";
import { mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fromUrl } from "../../mod.ts";
import { startRawOrigin } from "./http.js";
import { ON_REQUEST, open } from "./services.js";

export const MANUAL = { ...ON_REQUEST, immediate: false };

/** A dataset that is loaded from an origin. `load(answer)` has the origin give that, and resolves to the value. */
export async function behindUrl(scope, options, { dataset = "k", ...serviceOptions } = {}) {
  const origin = await startRawOrigin(scope);
  const service = open(scope, serviceOptions);
  const mirror = service.bg.load(dataset, fromUrl(origin.url, options), MANUAL);
  async function load(answer) {
    if (answer) origin.answer = typeof answer === "function" ? answer : () => answer;
    await mirror.refresh();
    return mirror.get();
  }
  return { ...service, origin, mirror, load };
}

/** Runs a format on these pieces of text or bytes, each of which arrives on its own. */
export function read(format, ...pieces) {
  const body = new ReadableStream({
    start(controller) {
      for (const piece of pieces) controller.enqueue(Buffer.from(piece));
      controller.close();
    },
  });
  return format(new Response(body));
}

/** Puts a file into the folder as Kubernetes does: behind a symlink that is swapped. */
export function mountConfigMap(directory, name, content) {
  const version = mkdtempSync(join(directory, "..version"));
  writeFileSync(join(version, name), content);
  symlinkSync(version, join(directory, "..next"));
  renameSync(join(directory, "..next"), join(directory, "..data"));
  rmSync(join(directory, name), { force: true });
  symlinkSync(join("..data", name), join(directory, name));
}
