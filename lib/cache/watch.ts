import type { MarkChange } from "../backend/cache_backend.ts";
import { changeSince, type TagCell, type TagCells } from "./tag_cells.ts";

/** Tells a read or a load whether what it is working on was invalidated or expired since it began. */
export class Watch {
  readonly #tags: TagCells;
  readonly #since: number;
  readonly #cells: TagCell[] = [];
  readonly #ended: () => void;
  #noted: MarkChange["kind"] | undefined;

  constructor(tags: TagCells, ended: () => void) {
    this.#tags = tags;
    this.#since = tags.changes;
    this.#ended = ended;
  }

  get change(): MarkChange["kind"] | undefined {
    if (this.#noted === "invalidate" || this.#since === this.#tags.changes) return this.#noted;
    return changeSince(this.#cells, this.#since) ?? this.#noted;
  }

  add(tagMark: string): void {
    this.#cells.push(this.#tags.acquire(tagMark));
  }

  note(kind: MarkChange["kind"]): void {
    if (this.#noted !== "invalidate") this.#noted = kind;
  }

  end(): void {
    this.#tags.release(this.#cells);
    this.#ended();
  }
}
