import { LastgoodError, messageOf, toError } from "../errors.ts";
import { deepFreeze } from "../freeze.ts";
import { applySchema } from "../standard_schema.ts";
import type { DatasetContext } from "./context.ts";
import type { Held } from "./keeper.ts";
import type { Loader, WriteSettings } from "./write_options.ts";

/** An accepted value, encoded but not yet packed. Without bytes, it is the previous value. */
export interface Product {
  readonly hash: string;
  readonly plain?: Uint8Array;
}

interface Previous<T> {
  readonly version: number;
  readonly value: T;
  readonly immutable: boolean;
}

/** The part of a load that runs the user's code: loader, schema, validator, codec. */
export class Producer<T> {
  readonly #context: DatasetContext<T>;
  readonly #loader: Loader<T>;
  readonly #validate: WriteSettings<T>["validate"];
  #previous: Previous<T> | undefined;

  constructor(context: DatasetContext<T>, loader: Loader<T>, { validate }: WriteSettings<T>) {
    this.#context = context;
    this.#loader = loader;
    this.#validate = validate;
  }

  async produce(held: Held | undefined, attempt: number, signal: AbortSignal): Promise<Product> {
    const { schema, serializer } = this.#context;
    const previous = held && await this.recall(held);
    signal.throwIfAborted();
    const loader = this.#loader;
    const loaded = await loader({ signal, previous: previous?.value, attempt });
    signal.throwIfAborted();

    if (held && !previous && loaded === undefined) {
      throw new LastgoodError(
        "REJECTED",
        "Cannot keep the previous value: this writer cannot read it",
      );
    }
    const same = previous && typeof loaded === "object" && loaded === previous.value;
    if (same && previous.immutable && serializer.recognizes(held!.entry.hash)) {
      return { hash: held!.entry.hash };
    }
    const value = schema ? await applySchema(schema, loaded) : loaded;
    const plain = serializer.encode(value);
    const hash = await serializer.hash(plain);
    if (same && hash === held!.entry.hash) return { hash };
    // The loader may have changed a Map or a Date in what it was given.
    if (this.#validate) {
      await this.#accept(value, (same ? await this.recall(held!) : previous)?.value);
    }
    return { hash, plain };
  }

  /** Decoded from the stored bytes, so it is what readers got. Resolves to nothing if that fails. */
  async recall({ entry: { version }, bytes }: Held): Promise<Previous<T> | undefined> {
    const { schema, serializer, reporter, name } = this.#context;
    if (this.#previous?.version === version) return this.#previous;
    this.#previous = undefined;
    try {
      const stored = await serializer.unpack(bytes) as T;
      const value = schema ? await applySchema(schema, stored) : stored;
      const previous = { version, value, immutable: deepFreeze(value) };
      if (previous.immutable) this.#previous = previous;
      return previous;
    } catch (error) {
      // Loading must go on, or a value from an earlier release could never be replaced.
      reporter.emit({ type: "writer:error", ...name, error: toError(error) });
    }
  }

  async #accept(value: T, previous: T | undefined): Promise<void> {
    const validate = this.#validate!;
    let verdict: unknown;
    try {
      verdict = await validate(value, previous);
    } catch (cause) {
      throw new LastgoodError("REJECTED", `validate threw: ${messageOf(cause)}`, { cause });
    }
    if (verdict === true) return;
    const reason = verdict && typeof verdict === "string"
      ? messageOf(verdict)
      : "it did not return true";
    throw new LastgoodError("REJECTED", `validate refused the value: ${reason}`);
  }
}
