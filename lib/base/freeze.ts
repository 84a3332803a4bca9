import { isPlainObject, kindOf } from "./kind.ts";
import { Pacer } from "./pacer.ts";
import { types } from "./platform.ts";

/**
 * Freezes the plain objects and arrays in a value, also inside Maps and Sets. Instances of other
 * classes are left alone, since many of them (a RegExp, a search index) write to themselves.
 * Returns whether nothing in it can still be changed.
 */
export function deepFreeze(root: unknown): boolean {
  const freezer = new Freezer(root);
  freezer.run(Infinity);
  return freezer.immutable;
}

export async function deepFreezeInSlices(root: unknown): Promise<void> {
  const freezer = new Freezer(root);
  const pacer = new Pacer();
  while (!freezer.run(1000)) if (pacer.isDue) await pacer.pause();
}

/** For what `JSON.parse` gave, which has no cycles and no classes. Much faster than `deepFreeze`. */
export function freezeJson(value: object): void {
  if (Array.isArray(value)) {
    for (let i = 0; i < value.length; i++) if (isObject(value[i])) freezeJson(value[i]);
  } else {
    for (const key in value) {
      const field = (value as Record<string, unknown>)[key];
      if (isObject(field)) freezeJson(field);
    }
  }
  Object.freeze(value);
}

function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null;
}

class Freezer {
  immutable = true;
  readonly #pending: object[] = [];
  /** Being frozen marks most objects as visited; only the rest need remembering. */
  #visited: Set<object> | undefined;

  constructor(root: unknown) {
    this.#push(root);
  }

  /** Returns whether it has finished. */
  run(objects: number): boolean {
    for (let i = 0; i < objects && this.#pending.length > 0; i++) this.#visit(this.#pending.pop()!);
    return this.#pending.length === 0;
  }

  #visit(value: object): void {
    const plain = Array.isArray(value) || isPlainObject(value);
    const kind = plain ? undefined : kindOf(value);
    const collection = !plain && kind !== "Date" && (types.isMap(value) || types.isSet(value));
    if (!plain && !kind?.startsWith("Temporal.")) this.immutable = false;
    if (!plain && !collection) return;
    if (collection || Object.isFrozen(value)) {
      if (this.#visited?.has(value)) return;
      (this.#visited ??= new Set()).add(value);
    }
    if (collection) {
      (value as Map<unknown, unknown>).forEach((member, key) => {
        this.#push(member);
        if (key !== member) this.#push(key);
      });
      return;
    }
    if (Array.isArray(value)) { for (let i = 0; i < value.length; i++) this.#push(value[i]); }
    else for (const key in value) this.#push((value as Record<string, unknown>)[key]);
    Object.freeze(value);
  }

  #push(value: unknown): void {
    if (isObject(value)) this.#pending.push(value);
  }
}
