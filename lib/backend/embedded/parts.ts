import { createHash } from "node:crypto";
import type { PartStore } from "../dataset_store.ts";

export class EmbeddedParts implements PartStore {
  /** By dataset, segment and index. */
  readonly #tables = new Map<string, Map<string, Map<number, Uint8Array>>>();

  put(id: string, segment: string, index: number, part: Uint8Array): Promise<void> {
    const segments = this.#tables.get(id) ?? new Map<string, Map<number, Uint8Array>>();
    this.#tables.set(
      id,
      segments.set(segment, (segments.get(segment) ?? new Map()).set(index, part)),
    );
    return Promise.resolve();
  }

  get(id: string, segment: string, index: number): Promise<Uint8Array | undefined> {
    return Promise.resolve(this.#tables.get(id)?.get(segment)?.get(index));
  }

  async checksum(id: string, segment: string, index: number): Promise<string | undefined> {
    const part = await this.get(id, segment, index);
    return part && createHash("sha1").update(part).digest("hex");
  }

  count(id: string, segments: readonly string[]): Promise<number[]> {
    return Promise.resolve(segments.map((segment) => this.countNow(id, segment)));
  }

  countNow(id: string, segment: string): number {
    return this.#tables.get(id)?.get(segment)?.size ?? 0;
  }

  list(id: string): Promise<string[]> {
    return Promise.resolve([...this.#tables.get(id)?.keys() ?? []]);
  }

  /** At once, since a download from this backend takes no time. */
  async retire(id: string, segments: readonly string[]): Promise<number[]> {
    await this.drop(id, segments);
    return segments.map(() => 0);
  }

  drop(id: string, segments: readonly string[]): Promise<void> {
    const table = this.#tables.get(id);
    for (const segment of segments) table?.delete(segment);
    if (table?.size === 0) this.#tables.delete(id);
    return Promise.resolve();
  }
}
