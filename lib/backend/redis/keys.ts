import { encodeName, rootOf } from "../../base/name.ts";

/**
 * The names of everything in Redis; docs/stored-format.md lists them. The braces are Cluster hash
 * tags, which keep one dataset's keys on one shard. Ids and encoded names hold no brace or colon.
 */
export class Keys {
  readonly #root: string;
  readonly #channels: string;

  constructor(namespace: string, db: number) {
    this.#root = rootOf(namespace);
    // Pub/sub ignores database numbers.
    this.#channels = `${this.#root}:${db}`;
  }

  get index(): string {
    return `${this.#root}:datasets`;
  }

  get wanted(): string {
    return `${this.#root}:wanted`;
  }

  get queuePrefix(): string {
    return `${this.#root}:jobs`;
  }

  queue(id: string, group: string | undefined): string {
    return group === undefined ? `{${id}}` : `{group=${encodeName(group)}}`;
  }

  dataset(id: string): string {
    return `${this.#root}:dataset:{${id}}`;
  }

  segments(id: string): string {
    return `${this.#root}:segments:{${id}}`;
  }

  segment(id: string, segment: string): string {
    return `${this.#root}:segment:{${id}}:${segment}`;
  }

  writers(id: string): string {
    return `${this.#root}:writers:{${id}}`;
  }

  publishers(id: string): string {
    return `${this.#root}:publishers:{${id}}`;
  }

  readers(id: string): string {
    return `${this.#root}:readers:{${id}}`;
  }

  readerNotes(id: string): string {
    return `${this.#root}:reader-notes:{${id}}`;
  }

  lease(name: string): string {
    return `${this.#root}:lease:{${name}}`;
  }

  mark(mark: string): string {
    return `${this.#root}:mark:${mark}`;
  }

  loading(name: string): string {
    return `${this.#root}:loading:${name}`;
  }

  count(name: string, windowMs: number, key: string): string {
    return `${this.#root}:limit:${encodeName(name)}:${windowMs}:${encodeName(key)}`;
  }

  get lastChange(): string {
    return `${this.#root}:last-change`;
  }

  /** The hash tag puts it on the shard of `lastChange`. */
  get changeGaps(): string {
    return `${this.#root}:change-gaps:{${this.lastChange}}`;
  }

  get voidedThrough(): string {
    return `${this.#root}:voided-through`;
  }

  get changes(): string {
    return `${this.#channels}:changes`;
  }

  channel(id: string): string {
    return `${this.#channels}:dataset:${id}`;
  }
}
