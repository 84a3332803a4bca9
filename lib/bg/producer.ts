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

/** The part of a load that runs the user's code: loader, schema, validator, codec. */
export class Producer<T> {
  readonly #context: DatasetContext<T>;
  readonly #loader: Loader<T>;
  readonly #validate: WriteSettings<T>["validate"];
  #previous: { version: number; value: T } | undefined;

  constructor(context: DatasetContext<T>, loader: Loader<T>, { validate }: WriteSettings<T>) {
    this.#context = context;
    this.#loader = loader;
    this.#validate = validate;
  }

  async produce(held: Held | undefined, attempt: number, signal: AbortSignal): Promise<Product> {
    const { schema, serializer } = this.#context;
    if (held?.entry.version !== this.#previous?.version) await this.#recall(held);
    const previous = this.#previous;
    signal.throwIfAborted();

    const loader = this.#loader;
    const loaded = await loader({ signal, previous: previous?.value, attempt });
    signal.throwIfAborted();
    if (held && previous && Object.is(loaded, previous.value)) return { hash: held.entry.hash };

    const value = schema ? await applySchema(schema, loaded) : loaded;
    await this.#accept(value, previous?.value);
    const plain = serializer.encode(value);
    return { hash: await serializer.hash(plain), plain };
  }

  /** Decoded from the stored bytes, so it is what readers got, whatever the loader did to its own. */
  async #recall(held: Held | undefined): Promise<void> {
    const { schema, serializer, reporter, name } = this.#context;
    this.#previous = undefined;
    if (!held) return;
    try {
      const stored = await serializer.unpack(held.bytes) as T;
      const value = deepFreeze(schema ? await applySchema(schema, stored) : stored);
      this.#previous = { version: held.entry.version, value };
    } catch (error) {
      // Loading must go on, or a value from an earlier release could never be replaced.
      reporter.emit({ type: "writer:error", ...name, error: toError(error) });
    }
  }

  async #accept(value: T, previous: T | undefined): Promise<void> {
    const validate = this.#validate;
    if (!validate) return;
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
