import { types } from "node:util";
import { LastgoodError, messageOf } from "../../../../base/errors.ts";
import { Pacer } from "../../../../base/pacer.ts";
import { show } from "../../../../base/text.ts";
import type { DatasetContext } from "../../../context.ts";
import type { Member } from "../../../dataset.ts";
import { isChanges } from "../../../table/changes.ts";
import { aboutRow, readKey, tableTooLarge } from "../../../table/definition.ts";
import {
  type Checklist,
  isTable,
  type SingleVersion,
  type StoredRow,
} from "../../../../table/version.ts";
import { isTableKey, MAX_KEY_LENGTH } from "../../../table/parts.ts";
import { applySchema } from "../../../standard_schema.ts";
import type { Delta } from "./delta.ts";
import { KeySet } from "../../../../table/key_set.ts";
import { rowHash } from "../../../../table/row_hash.ts";
import { storedKeyOf } from "../../../../table/table_set.ts";
import type { TableKey } from "../../../../table/table.ts";
import { storedFormOf, tryEncode } from "../stored_form.ts";
import { warnOfKeyMismatch, warnOfUnsafeKey, warnOfVaryingSchema } from "../../warnings.ts";
import { once } from "../../../../base/wait.ts";

type Sequence = Iterable<unknown> | AsyncIterable<unknown>;

/** A Map holds at most 2^24 keys, and a table's must also have room for those that have left. */
const MAX_ROWS = 5_000_000;
const MAX_PACKED_ROWS = 20_000_000;

/** The table that rows are compared with. */
export interface Compared {
  /** Set if it is one of several. */
  readonly name: string | undefined;
  readonly member: Member;
  readonly from: SingleVersion | undefined;
  /** The one that the loader was given. */
  readonly previous: SingleVersion | undefined;
  /** The packed rows that user code has been given. They have been through the schema. */
  readonly outputs: WeakSet<object>;
}

/** Compares one table's rows with the stored ones as a loader yields them, and notes those that differ in a delta. */
export class Comparison {
  readonly #context: DatasetContext;
  readonly #delta: Delta;
  readonly #name: string | undefined;
  readonly #member: Member;
  readonly #from: SingleVersion | undefined;
  readonly #previous: SingleVersion | undefined;
  readonly #outputs: WeakSet<object>;
  readonly #signal: AbortSignal;
  readonly #pacer = new Pacer();
  /** Set if the load gives all rows: those of `from` that it has given. */
  #checklist: Checklist | undefined;
  /** The other keys that it has given. */
  readonly #seenKeys = new KeySet();
  #given = 0;
  #givenBytes = 0;
  #lastBytes = 0;
  #hasWarnedOfKey = false;

  constructor(
    context: DatasetContext,
    delta: Delta,
    { name, member, from, previous, outputs }: Compared,
    signal: AbortSignal,
  ) {
    this.#context = context;
    this.#delta = delta;
    this.#name = name;
    this.#member = member;
    this.#from = from;
    this.#previous = previous;
    this.#outputs = outputs;
    this.#signal = signal;
  }

  /** Takes all the rows, or `changes()`. */
  async run(given: unknown): Promise<void> {
    const { rows, bytes } = this.#delta;
    if (isChanges(given)) {
      await this.#put(given.put);
      await this.#remove(given.remove);
    } else {
      this.#checklist = this.#from?.checklist();
      await this.#put(given as Sequence);
      await this.#removeTheRest();
    }
    this.#checkSize(
      (this.#from?.size ?? 0) + this.#delta.rows - rows,
      (this.#from?.bytes ?? 0) + this.#delta.bytes - bytes,
    );
  }

  async #put(given: Sequence): Promise<void> {
    const rows = isTable(given) || types.isMap(given) ? given.values() : given;
    const { schema, packed } = this.#member;
    const put = !schema ? this.#putPlain : packed ? this.#putOutput : this.#putChecked;
    await this.#each(rows, put.bind(this));
  }

  async #remove(keys: Sequence): Promise<void> {
    const removed = new KeySet();
    await this.#each(keys, (given) => {
      // No row can have such a key, though a source's log of changes may.
      if (typeof given === "string" && given.length > MAX_KEY_LENGTH) return;
      const key = this.#checkKey(given, "one of the keys to remove");
      if (this.#seenKeys.has(key)) {
        throw new LastgoodError("REJECTED", `The key ${show(key)} is both put and removed`);
      }
      const old = this.#from?.find(key);
      if (!old) return this.#warnOfOtherSpelling(key);
      if (removed.add(key)) this.#record(key, old);
    });
  }

  /** After all the rows have been put, removes those that were not among them. */
  async #removeTheRest(): Promise<void> {
    for (const old of this.#checklist?.unticked() ?? []) {
      if (old) this.#record(old.key, old);
      if (this.#pacer.step()) await this.#pacer.pause();
    }
  }

  #checkSize(rows: number, bytes: number): void {
    const { maxBytes, packed } = this.#member;
    const maxRows = packed ? MAX_PACKED_ROWS : MAX_ROWS;
    if (bytes > maxBytes) throw tableTooLarge(maxBytes);
    if (rows > maxRows) {
      throw new LastgoodError("TOO_LARGE", `Cannot handle a table of more than ${maxRows} rows`);
    }
  }

  async #each(items: Sequence, visit: (item: unknown) => Promise<void> | void): Promise<void> {
    this.#given = 0;
    const step = (item: unknown): Promise<void> | void => {
      // Checked as we go, so that an endless iterable is refused.
      this.#checkSize(++this.#given, this.#givenBytes);
      this.#signal.throwIfAborted();
      return visit(item);
    };
    const pause = (): Promise<void> => this.#delta.writer.packing.then(() => this.#pacer.pause());
    if (Symbol.asyncIterator in items) {
      for await (const item of items) {
        await step(item);
        if (this.#pacer.step(this.#lastBytes)) await pause();
      }
      return;
    }
    // Apart from the loop above, since waiting for every row would double the time.
    for (const item of items) {
      const pending = step(item);
      if (pending) await pending;
      if (this.#pacer.step(this.#lastBytes)) await pause();
    }
  }

  #putPlain(row: unknown): void {
    const key = this.#keyOf(row);
    let plain: Uint8Array;
    try {
      plain = this.#context.serializer.encode(row);
    } catch (error) {
      throw aboutRow(key, error);
    }
    this.#putEncoded(key, plain);
  }

  /** Readers of a packed table apply no schema, so it is always the output that is stored. */
  async #putOutput(row: unknown): Promise<void> {
    const guess = this.#guessKey(row);
    const isOutput = typeof row === "object"
      ? this.#outputs.has(row!)
      : guess !== undefined && this.#previous?.toValue().get(guess) === row;
    if (isOutput) return this.#putPlain(row);
    this.#putPlain(await applySchema(this.#member.schema!, row).catch(this.#refuser(guess)));
  }

  #refuser(key: TableKey | undefined): (error: unknown) => never {
    return (error) => {
      throw key === undefined ? this.#aboutPosition(messageOf(error), error) : aboutRow(key, error);
    };
  }

  async #putChecked(row: unknown): Promise<void> {
    const [{ schema }, { serializer }] = [this.#member, this.#context];
    // The true key is that of the schema's output, but most rows have the same one as input.
    const guess = this.#guessKey(row);
    const isPrevious = guess !== undefined && this.#previous?.find(guess)?.row === row;
    const old = guess === undefined ? undefined : this.#from?.find(guess);
    if (old) {
      // A row of `previous`, or one that is stored just so, need not go through the schema again.
      const plain = isPrevious ? undefined : tryEncode(serializer, row).plain;
      if (isPrevious || (plain && rowHash(this.#stored(old.key), plain) === old.hash)) {
        return this.#see(old.key, old, old.length);
      }
    }
    const form = await storedFormOf(row, schema!, serializer).catch(this.#refuser(guess));
    const key = this.#keyOf(form.value);
    if (isPrevious && form.isInput) {
      throw aboutRow(key, "the schema would transform it a second time");
    }
    if (form.varies) this.#warn();
    this.#putEncoded(key, form.plain);
  }

  readonly #warnOfUnsafeKey = once(() => warnOfUnsafeKey(this.#context));
  readonly #warn = once(() => warnOfVaryingSchema(this.#context));

  /** Removing a key that is absent does nothing, which hides that the row is stored under another form of it. */
  #warnOfOtherSpelling(key: TableKey): void {
    const text = String(key);
    const others: [TableKey, string][] = typeof key === "number"
      ? [[text, "as text, not as a number"]]
      : [[text.trim() === "" ? text : Number(text), "as a number, not as text"]];
    if (typeof key === "string" && this.#member.schema) {
      for (const changed of [text, text.toLowerCase(), text.toUpperCase()]) {
        others.push([changed.trim(), "as the schema writes it, in another case or without spaces"]);
      }
    }
    const [, how] = others.find(([other]) => this.#from?.find(other)) ?? [];
    if (how && !this.#hasWarnedOfKey) warnOfKeyMismatch(this.#context, how);
    this.#hasWarnedOfKey ||= !!how;
  }

  #putEncoded(key: TableKey, plain: Uint8Array): void {
    const old = this.#from?.find(key);
    this.#see(key, old, plain.length);
    const hash = rowHash(this.#stored(key), plain);
    if (hash !== old?.hash) this.#record(key, old, plain, hash);
  }

  #see(key: TableKey, old: StoredRow | undefined, length: number): void {
    this.#givenBytes += this.#lastBytes = length;
    const isFirst = old && this.#checklist ? this.#checklist.tick(old) : this.#seenKeys.add(key);
    if (isFirst) return;
    throw new LastgoodError("REJECTED", `The key ${show(key)} comes twice in one load`);
  }

  #record(key: TableKey, old: StoredRow | undefined, plain?: Uint8Array, hash?: number): void {
    this.#delta.record(this.#stored(key), old, plain, hash);
  }

  #stored(key: TableKey): TableKey {
    return this.#name === undefined ? key : storedKeyOf(this.#name, key);
  }

  #guessKey(row: unknown): TableKey | undefined {
    try {
      const key = readKey(this.#member, row);
      return isTableKey(key) ? key : undefined;
    } catch {
      return undefined;
    }
  }

  #keyOf(row: unknown): TableKey {
    if (row === undefined) throw this.#aboutPosition("it is undefined");
    let key: unknown;
    try {
      key = readKey(this.#member, row);
    } catch (error) {
      throw this.#aboutPosition(`key() threw: ${messageOf(error)}`, error);
    }
    return this.#checkKey(key);
  }

  #checkKey(key: unknown, what?: string): TableKey {
    if (isTableKey(key)) {
      if (typeof key === "number" && Math.abs(key) > Number.MAX_SAFE_INTEGER) {
        this.#warnOfUnsafeKey();
      }
      return key;
    }
    const { key: field } = this.#member;
    what ??= `the key${
      typeof field === "string" ? ` ${show(field)}` : ""
    } of row number ${this.#given}`;
    const expected = `a finite number, or text of up to ${MAX_KEY_LENGTH} characters`;
    throw new LastgoodError("REJECTED", `Cannot use ${show(key)} as ${what}: expected ${expected}`);
  }

  #aboutPosition(reason: string, cause?: unknown): LastgoodError {
    return new LastgoodError("REJECTED", `Cannot use row number ${this.#given}: ${reason}`, {
      cause,
    });
  }
}
