// A worker's module. Run it with `lastgood worker examples/loaders.ts`.
import { readdir } from "node:fs/promises";
import type { Service } from "lastgood";

export default function ({ bg }: Service): void {
  bg.write("files", () => readdir("."), {
    every: "10s",
    validate: (names) => names.length > 0 || "the folder is empty",
  });
}
