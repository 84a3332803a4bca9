import { rowHash, updateDigest } from "../../../../table/row_hash.ts";
import { NAMES, storedKeyOf } from "../../../../table/table_set.ts";
import type { TableKey } from "../../../../table/table.ts";
import type { StoredRow, TableVersion } from "../../../../table/version.ts";
import type { DatasetContext } from "../../../context.ts";
import { packedOf } from "../../../table/members.ts";
import { newSegmentId, SegmentWriter } from "./segment_writer.ts";

/** The rows that differ from the stored version, and the totals of the version that results. */
export class Delta {
  readonly writer: SegmentWriter;
  readonly counts = { added: 0, changed: 0, removed: 0 };
  /** The packed tables that have been given. */
  readonly packed = new Set<string>();
  rows: number;
  bytes: number;
  digest: number;
  isEmpty = true;

  constructor(context: DatasetContext, from: TableVersion | undefined, stamp: number) {
    // With nothing before it, it is the base.
    this.writer = new SegmentWriter(
      context.serializer,
      newSegmentId(stamp),
      from ? [] : packedOf(context),
    );
    this.rows = from?.size ?? 0;
    this.bytes = from?.bytes ?? 0;
    this.digest = from?.digest ?? 0;
  }

  /** Without `old` the key is new, and without `plain` it is removed. */
  record(storedKey: TableKey, old: StoredRow | undefined, plain?: Uint8Array, hash = 0): void {
    this.counts[!old ? "added" : plain ? "changed" : "removed"]++;
    this.rows += Number(!!plain) - Number(!!old);
    this.bytes += (plain?.length ?? 0) - (old?.length ?? 0);
    this.digest = updateDigest(this.digest, old?.hash ?? 0, hash);
    this.isEmpty = false;
    this.writer.add(storedKey, plain);
  }

  /** Lists one of several tables as given. That row has no bytes, and users never count it. */
  addName(name: string): void {
    const [key, plain] = [storedKeyOf(NAMES, name), new Uint8Array()];
    this.record(key, undefined, plain, rowHash(key, plain));
    this.counts.added--;
  }
}
