import { isDeepStrictEqual } from "node:util";
import { LastgoodError } from "../../../../base/errors.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import { isChanges } from "../../../table/changes.ts";
import { notModified } from "../../loader/not_modified.ts";
import { warnOfUndefined, warnOfVaryingSchema } from "../../warnings.ts";
import {
  accept,
  type Content,
  type Draft,
  type DraftOptions,
  type Encoded,
  sameAs,
  type SegmentStore,
  Unreadable,
} from "../content.ts";
import { type StoredForm, storedFormOf } from "../stored_form.ts";
import { type Previous, PreviousValue } from "./previous_value.ts";

/** A plain value is stored whole, in the commit itself. */
const NO_SEGMENTS: SegmentStore = {
  upload: () => Promise.resolve(),
  discard: () => Promise.resolve(),
  restore: () => Promise.resolve(false),
  collect: () => Promise.resolve(),
};

/** The value that a new one follows. */
interface Base<T> {
  readonly held?: StoredValue;
  readonly decodePrevious?: () => Previous<T> | undefined;
  /** Set once user code has asked for `previous`. */
  given?: Previous<T>;
}

/** Makes the versions of a plain dataset. */
export class ValueContent<T> implements Content<T> {
  readonly context: DatasetContext<T>;
  readonly segments = NO_SEGMENTS;
  readonly unreadable: Unreadable;
  readonly #previous: PreviousValue<T>;

  constructor(context: DatasetContext<T>) {
    this.context = context;
    this.unreadable = new Unreadable(context);
    this.#previous = new PreviousValue(context, this.unreadable);
  }

  async draft(held: StoredValue | undefined, { validate }: DraftOptions<T>): Promise<Draft<T>> {
    const base: Base<T> = { held, decodePrevious: held && await this.#previous.prepare(held) };
    return {
      usable: held && await this.#isReadable(held) ? held : undefined,
      previous: () => (base.given = base.decodePrevious?.())?.value,
      encode: (loaded) => this.#encode(loaded, base, validate),
    };
  }

  async canRead(held: StoredValue): Promise<boolean> {
    return !!await this.#decode(held);
  }

  usesUp(): boolean {
    return false;
  }

  async #encode(
    loaded: unknown,
    { held, decodePrevious, given }: Base<T>,
    validate: DraftOptions<T>["validate"],
  ): Promise<Encoded> {
    const { schema, serializer } = this.context;
    if (isChanges(loaded)) {
      throw new LastgoodError(
        "REJECTED",
        "Cannot apply changes() to a plain dataset: declare it with defineTable",
      );
    }
    // `undefined` is what a loader gets, and so may return, for a previous value that cannot be read.
    const unreadable = held && loaded === undefined && !decodePrevious!();
    const returned = given && given.value === loaded ? given : this.#previous.identify(loaded);
    if (loaded === notModified || unreadable || (held && await this.#isUnchanged(held, returned))) {
      return await this.#keep(held);
    }
    const { value, plain, isInput, varies }: StoredForm<T> = schema
      ? await storedFormOf(loaded, schema, serializer)
      : { value: loaded as T, plain: serializer.encode(loaded), isInput: false };
    if (returned && isInput) {
      const message =
        "Cannot publish a changed previous: the schema would transform it a second time";
      throw new LastgoodError("REJECTED", message);
    }
    const hash = await serializer.hash(plain);
    // Returning `previous` unchanged is not validated, whatever types it holds.
    if (typeof loaded === "object" && returned && hash === held?.entry.hash) return sameAs(held);
    if (validate) {
      // Decoded again if the loader may have changed a Map or a Date in it.
      const previous = given?.immutable ? given : held && await this.#decode(held);
      await accept(validate, value, previous?.value);
    }
    if (varies) warnOfVaryingSchema(this.context);
    if (value === undefined && !validate) warnOfUndefined(this.context);
    return this.#encoded(hash, plain);
  }

  #encoded(hash: string, plain: Uint8Array): Encoded {
    const { serializer } = this.context;
    return {
      hash,
      pack: async () => ({
        bytes: await serializer.pack(plain),
        segments: new Map(),
        fresh: new Map(),
        summary: {},
      }),
    };
  }

  /** Decoded from the stored bytes, so it is what readers got. Resolves to nothing if that fails. */
  async #decode(held: StoredValue): Promise<Previous<T> | undefined> {
    return (await this.#previous.prepare(held))();
  }

  /** Whether the loader returned `previous` as it was, which must not go through the schema again. */
  async #isUnchanged(held: StoredValue, returned: Previous<T> | undefined): Promise<boolean> {
    const { schema } = this.context;
    if (returned?.version !== held.entry.version) return false;
    // Without a schema, the rest is told by its bytes.
    if (returned.immutable) return !!schema || typeof returned.value === "object";
    return !!schema && isDeepStrictEqual(returned.value, (await this.#decode(held))?.value);
  }

  /** What our own codec wrote is taken to be readable until it proves not to be, which costs nothing. */
  async #isReadable(held: StoredValue): Promise<boolean> {
    if (this.unreadable.version === held.entry.version) return false;
    return this.context.serializer.recognizes(held.entry.hash) || !!await this.#decode(held);
  }

  async #keep(held: StoredValue | undefined): Promise<Encoded> {
    const { serializer } = this.context;
    if (!held) {
      throw new LastgoodError("NOT_FOUND", "Cannot keep the previous value: there is none yet");
    }
    if (!await this.#isReadable(held)) {
      throw new LastgoodError(
        "REJECTED",
        "Cannot keep the previous value: this writer cannot read it",
      );
    }
    if (serializer.recognizes(held.entry.hash)) return sameAs(held);
    // The codec or the signing secret has changed, so the value is stored again.
    const plain = serializer.encode(await serializer.unpack(held.bytes));
    return this.#encoded(await serializer.hash(plain), plain);
  }
}
