import { PausingQueue } from "../../../../base/pausing_queue.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import { readKey } from "../../../table/definition.ts";
import { type LoadedTable, loadTable, type TableLoad } from "../../../table/loader.ts";
import { parseManifest } from "../../../table/manifest.ts";
import { keyFieldsOf, membersOf } from "../../../table/members.ts";
import type { Unreadable } from "../content.ts";

export interface Previous extends LoadedTable {
  /** Without rows, it has only keys and hashes, and must not be shown to user code. */
  readonly hasRows: boolean;
  /** Whether this definition's `key` gives every row the key that it is stored under. */
  readonly hasOurKeys: boolean;
}

/** The stored table, as this process last decoded it. The next version costs only what changed. */
export class PreviousTable {
  /** The rows of packed tables that user code has been given, if there is a schema to spare them. */
  readonly outputs = new WeakSet<object>();
  readonly #context: DatasetContext;
  readonly #unreadable: Unreadable;
  readonly #queue = new PausingQueue();
  #loaded: Previous | undefined;
  /** What the last write produced. It takes the place of `#loaded` once it proves to be published. */
  #produced: Previous | undefined;

  constructor(context: DatasetContext, unreadable: Unreadable) {
    this.#context = context;
    this.#unreadable = unreadable;
  }

  /** Resolves to nothing if the table cannot be read. */
  load(held: StoredValue, needsRows: boolean, signal: AbortSignal): Promise<Previous | undefined> {
    const { version } = held.entry;
    return this.#queue.run(signal, async (pause) => {
      if (this.#produced?.version === version) this.#loaded = this.#produced;
      this.#produced = undefined;
      const known = this.#loaded?.hasRows || !needsRows ? this.#loaded : undefined;
      if (known?.version === version) return known;
      try {
        // Only rows that are decoded have their keys checked, so start anew after a wrong one.
        const from = known?.hasOurKeys ? known : undefined;
        const hasRows = known?.hasRows ?? needsRows;
        const isVouchedFor =
          parseManifest(held.bytes).manifest.key === (keyFieldsOf(this.#context) ?? null);
        const mustDecode = hasRows || !isVouchedFor;
        this.#loaded = await this.#decode(version, held, {
          from,
          hasRows,
          check: pause,
          mustDecode,
          checksPacked: !isVouchedFor,
        });
        this.#unreadable.clear();
        return this.#loaded;
      } catch (error) {
        return this.#unreadable.note(version, error);
      }
    });
  }

  /** Reads a new version as a reader would, so that nothing is published that our own schema would refuse. */
  async readBack(
    version: number,
    stored: Omit<StoredValue, "entry">,
    { from, needsRows, signal }: { from?: Previous; needsRows: boolean; signal: AbortSignal },
  ): Promise<Previous> {
    const check = (): void => signal.throwIfAborted();
    const hasRows = from?.hasRows ?? needsRows;
    const read = await this.#decode(version, stored, { from, hasRows, check, mustDecode: true });
    signal.throwIfAborted();
    // This process has just given the rows their keys, even if its `key` is not the same twice.
    return this.#produced = { ...read, hasOurKeys: true };
  }

  get #hasPackedSchema(): boolean {
    return [...membersOf(this.#context).values()].some(({ schema, packed }) => schema && packed);
  }

  readonly #noteOutput = (row: unknown): void => {
    if (typeof row === "object" && row !== null) this.outputs.add(row);
  };

  async #decode(
    version: number,
    { bytes, segments }: Omit<StoredValue, "entry">,
    { from, hasRows, check, mustDecode, checksPacked }: Pick<TableLoad, "from" | "check"> & {
      hasRows: boolean;
      mustDecode: boolean;
      checksPacked?: boolean;
    },
  ): Promise<Previous> {
    let hasOurKeys = true;
    const visit: TableLoad["visit"] = (member, key, row) => {
      try {
        hasOurKeys &&= readKey(member, row) === key;
      } catch {
        hasOurKeys = false;
      }
    };
    const data = await loadTable(this.#context, {
      bytes,
      source: ({ id }) => Promise.resolve(segments.get(id)!),
      from,
      freeze: true,
      check,
      keysOnly: !hasRows,
      visit: mustDecode ? visit : undefined,
      visitPacked: checksPacked ? visit : undefined,
      onPackedRow: hasRows && this.#hasPackedSchema ? this.#noteOutput : undefined,
    });
    return { version, data, hasRows, hasOurKeys };
  }
}
