import { deepFreeze } from "../../../../base/freeze.ts";
import { once } from "../../../../base/wait.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import { applySchema } from "../../../standard_schema.ts";
import type { Unreadable } from "../content.ts";

export interface Previous<T> {
  readonly version: number;
  readonly value: T;
  /** False if it has a Map, a Date or the like, which freezing does not protect. */
  readonly immutable: boolean;
}

/** Decodes the stored value for loaders and validators, as readers do, and no more often than needed. */
export class PreviousValue<T> {
  readonly #context: DatasetContext<T>;
  readonly #unreadable: Unreadable;
  /** An immutable value, or one that no user code has seen yet. */
  #kept: Previous<T> | undefined;
  /** A loader may keep `previous`, and return it from a later load. */
  readonly #decoded = new WeakMap<object, Previous<T>>();

  constructor(context: DatasetContext<T>, unreadable: Unreadable) {
    this.#context = context;
    this.#unreadable = unreadable;
  }

  /** Says which `previous` an object is, if it is one. */
  identify(value: unknown): Previous<T> | undefined {
    return this.#decoded.get(value as object);
  }

  /**
   * Resolves to a function that gives the value, or nothing if it cannot be read. Most loaders never
   * look at it, so it is decoded only then. A schema may be async, so with one it is decoded now.
   */
  async prepare(stored: StoredValue): Promise<() => Previous<T> | undefined> {
    const { schema, serializer } = this.#context;
    const { entry: { version }, bytes } = stored;
    if (this.#kept?.version !== version) this.#kept = undefined;
    let ready = this.#kept;
    if (schema && !ready) {
      try {
        const value = await applySchema(schema, await serializer.unpack(bytes));
        ready = this.#keep(version, value);
      } catch (error) {
        this.#unreadable.note(version, error);
        return () => undefined;
      }
    }
    return once(() => {
      try {
        ready ??= this.#keep(version, serializer.unpackSync(bytes) as T);
      } catch (error) {
        return this.#unreadable.note(version, error);
      }
      if (!ready.immutable && this.#kept === ready) this.#kept = undefined;
      return ready;
    });
  }

  #keep(version: number, value: T): Previous<T> {
    this.#unreadable.clear();
    this.#kept = { version, value, immutable: deepFreeze(value) };
    if (typeof value === "object" && value !== null) this.#decoded.set(value, this.#kept);
    return this.#kept;
  }
}
