// Steps on a stream of bytes. Each closes its source when it is itself closed.
import { Buffer } from "node:buffer";
import { LastgoodError } from "../base/errors.ts";

export type Chunks = AsyncIterable<Uint8Array>;

export interface Limit {
  readonly bytes: number;
  /** The option that sets it. */
  readonly option: string;
}

/** Looks at the first `count` bytes or more, or at all if there are fewer. `all` still gives every byte. */
export async function peek(
  chunks: Chunks,
  count: number,
): Promise<{ start: Buffer; isAll: boolean; all: Chunks }> {
  const iterator = chunks[Symbol.asyncIterator]();
  const first: Uint8Array[] = [];
  let isAll = false;
  for (let length = 0; length < count && !isAll;) {
    const { done, value } = await iterator.next();
    if (done) isAll = true;
    else length += first[first.push(value) - 1].length;
  }
  const start = Buffer.concat(first);
  let isStartGiven = start.length === 0;
  // Not a generator, whose clean-up would not run if it were closed before it had begun.
  const rest: AsyncIterator<Uint8Array> = {
    next() {
      if (isStartGiven) return iterator.next();
      isStartGiven = true;
      return Promise.resolve({ value: start });
    },
    return: async () => await iterator.return?.() ?? { done: true, value: undefined },
  };
  return { start, isAll, all: { [Symbol.asyncIterator]: () => rest } };
}

export async function* limited(chunks: Chunks, limit: Limit, slack = 0): Chunks {
  let length = 0;
  for await (const chunk of chunks) {
    if ((length += chunk.length) > limit.bytes + slack) throw pastLimit(limit);
    yield chunk;
  }
}

export function pastLimit({ option, bytes }: Limit): LastgoodError {
  return new LastgoodError("TOO_LARGE", `the content is past ${option} (${bytes} bytes)`);
}

export async function* inSlices(chunks: Chunks | Iterable<Uint8Array>, bytes = 32_768): Chunks {
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length; at += bytes) yield chunk.subarray(at, at + bytes);
  }
}

export async function collect(chunks: Chunks): Promise<Buffer> {
  const all: Uint8Array[] = [];
  for await (const chunk of chunks) all.push(chunk);
  return Buffer.concat(all);
}
