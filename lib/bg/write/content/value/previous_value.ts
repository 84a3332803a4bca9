import { toError } from "../../../../base/errors.ts";
import { deepFreeze } from "../../../../base/freeze.ts";
import { once } from "../../../../base/wait.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import { applySchema } from "../../../standard_schema.ts";

export interface Previous<T> {
  readonly version: number;
  readonly value: T;
  /** False if it has a Map, a Date or the like, which freezing does not protect. */
  readonly immutable: boolean;
}

/** Decodes the stored value for loaders and validators, as readers do, and no more often than needed. */
export class PreviousValue<T> {
  readonly #context: DatasetContext<T>;
  /** An immutable value, or one that no user code has seen yet. */
  #kept: Previous<T> | undefined;
  #unreadable: number | undefined;
  /** A loader may keep `previous`, and return it from a later load. */
  readonly #decoded = new WeakMap<object, Previous<T>>();

  constructor(context: DatasetContext<T>) {
    this.#context = context;
  }

  /** Whether this version has failed to decode, or the schema has refused it. */
  isUnreadable({ entry }: StoredValue): boolean {
    return entry.version === this.#unreadable;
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
        this.#failed(version, error);
        return () => undefined;
      }
    }
    return once(() => {
      try {
        ready ??= this.#keep(version, serializer.unpackSync(bytes) as T);
      } catch (error) {
        return this.#failed(version, error);
      }
      if (!ready.immutable && this.#kept === ready) this.#kept = undefined;
      return ready;
    });
  }

  #keep(version: number, value: T): Previous<T> {
    this.#unreadable = undefined;
    this.#kept = { version, value, immutable: deepFreeze(value) };
    if (typeof value === "object" && value !== null) this.#decoded.set(value, this.#kept);
    return this.#kept;
  }

  /** Loading must go on, or a value from an earlier release could never be replaced. */
  #failed(version: number, error: unknown): undefined {
    const { reporter, name } = this.#context;
    this.#unreadable = version;
    reporter.emit({ type: "writer:error", ...name, error: toError(error) });
  }
}
