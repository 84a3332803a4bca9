// The two structures that let the versions of a table share almost all of their memory.

/** Smaller pages would be cheaper to copy, but cost `get` another cache miss. */
export const PAGE_BITS = 10;
export const PAGE_MASK = (1 << PAGE_BITS) - 1;

/** Numbers keys in the order they first appear. It only grows, so every version can use the same one. */
export class Slots<Key> {
  readonly byKey = new Map<Key, number>();
  readonly keys: Key[] = [];

  take(key: Key): number {
    let slot = this.byKey.get(key);
    if (slot === undefined) this.byKey.set(key, slot = this.keys.push(key) - 1);
    return slot;
  }
}

/** An array, or for numbers a typed array, which the garbage collector need not go through. */
interface Page<Value> {
  [index: number]: Value;
  slice(): Page<Value>;
}

/** Values by slot, in pages. A page that no version has changed is the same array in all of them. */
export type Pages<Value> = readonly (Page<Value> | undefined)[];

export const emptyPage = <Value>(length: number): Page<Value | undefined> =>
  new Array(length).fill(undefined);

export function valueAt<Value>(pages: Pages<Value>, slot: number | undefined): Value | undefined {
  return slot === undefined ? undefined : pages[slot >> PAGE_BITS]?.[slot & PAGE_MASK];
}

/** Makes the next version of some pages. A page is copied when it is first written to. */
export class PageEditor<Value> {
  readonly pages: (Page<Value> | undefined)[];
  readonly #original: Pages<Value>;
  readonly #create: (length: number) => Page<Value>;

  constructor(original: Pages<Value>, create: (length: number) => Page<Value>) {
    this.pages = original.slice();
    this.#original = original;
    this.#create = create;
  }

  set(slot: number, value: Value): void {
    const index = slot >> PAGE_BITS;
    let page = this.pages[index];
    if (page === this.#original[index]) {
      page = this.pages[index] = page?.slice() ?? this.#create(PAGE_MASK + 1);
    }
    page![slot & PAGE_MASK] = value;
  }
}
