// The slots of the rows that share one value of an index, in ascending order.

/** A large bucket is cut into chunks, so that a change copies and shifts only one of them. */
export type Bucket = readonly number[] | readonly (readonly number[])[];

const MAX_CHUNK = 512;

export function slotsIn(bucket: Bucket): readonly number[] {
  // Several times faster than `flat`.
  return isChunked(bucket) ? ([] as number[]).concat(...bucket) : bucket;
}

/** Changes buckets for one new version. An array that it has copied once is changed in place from then on. */
export class BucketEditor {
  readonly #ownChunks = new Set<readonly number[]>();

  /** Returns nothing once the bucket is empty. `isOwn` says that it was made for this version. */
  set(bucket: Bucket, isOwn: boolean, slot: number, listed: boolean): Bucket | undefined {
    if (!isChunked(bucket)) {
      const slots = withSlot(bucket, isOwn, slot, listed);
      return slots.length > MAX_CHUNK ? this.#split(slots) : slots.length > 0 ? slots : undefined;
    }
    const at = Math.min(
      firstNotBelow(bucket.length, (i) => bucket[i].at(-1)!, slot),
      bucket.length - 1,
    );
    const chunk = withSlot(bucket[at], this.#ownChunks.has(bucket[at]), slot, listed);
    if (chunk === bucket[at] && chunk.length > 0 && chunk.length <= MAX_CHUNK) return bucket;
    this.#ownChunks.add(chunk);
    const chunks = isOwn ? bucket as (readonly number[])[] : bucket.slice();
    chunks.splice(
      at,
      1,
      ...chunk.length > MAX_CHUNK ? this.#split(chunk) : chunk.length > 0 ? [chunk] : [],
    );
    return chunks.length > 0 ? chunks : undefined;
  }

  #split(slots: readonly number[]): number[][] {
    const halves = [slots.slice(0, slots.length >> 1), slots.slice(slots.length >> 1)];
    this.#ownChunks.delete(slots);
    for (const half of halves) this.#ownChunks.add(half);
    return halves;
  }
}

function isChunked(bucket: Bucket): bucket is readonly (readonly number[])[] {
  return typeof bucket[0] !== "number";
}

/** Returns `slots` itself if nothing changes, or if it may be changed in place. */
function withSlot(
  slots: readonly number[],
  isOwn: boolean,
  slot: number,
  listed: boolean,
): readonly number[] {
  const position = firstNotBelow(slots.length, (i) => slots[i], slot);
  if ((slots[position] === slot) === listed) return slots;
  const own = isOwn ? slots as number[] : slots.slice();
  if (!listed) own.splice(position, 1);
  else if (position === own.length) own.push(slot);
  else own.splice(position, 0, slot);
  return own;
}

function firstNotBelow(length: number, valueAt: (index: number) => number, value: number): number {
  let [low, high] = [0, length];
  if (valueAt(high - 1) < value) return high;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (valueAt(middle) < value) low = middle + 1;
    else high = middle;
  }
  return low;
}
