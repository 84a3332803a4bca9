import type { Duration } from "../base/duration.ts";
import type { Dataset, DatasetName, FitsPrevious } from "./dataset.ts";
import type { RefreshOptions, RefreshResult } from "./record/request.ts";
import type { Mirror } from "./read/handle.ts";
import type { GivenIndexes, IndexedTable, SortedIndexes, Table } from "../table/table.ts";
import type { IndexedTables, IndexOptionsOf } from "./read/indexes.ts";
import type { HistoryEntry } from "./operate/inspection.ts";
import type { Awaiting, ReadOptions } from "./read/options.ts";
import type { DatasetStatus } from "./record/status.ts";
import type { InputDatasets, InputValues, Source, WriteOptions } from "./write/options.ts";
import type { PublishOptions } from "./write/publisher.ts";
import type { NotModified } from "./write/loader/not_modified.ts";
import type { Diff } from "./operate/diff.ts";
import type { DiffOptions } from "./operate/versions.ts";

/**
 * The options of a mirror whose `get()` gives the tables themselves.
 *
 * @internal
 */
type Unselected<T> =
  & Omit<ReadOptions<T>, "select" | "fallback" | "indexes" | "sorted" | "tables">
  & { select?: undefined; fallback?: undefined };

/** This process's part in loading a dataset. */
export interface Writer {
  /** Resolves to the result of a load that began after the call, or rejects with its error. */
  refresh(options?: RefreshOptions): Promise<RefreshResult>;
  /** The same without options, so that it can be passed as an event listener. */
  refresh(): Promise<RefreshResult>;
  /** This process stops writing, after up to five seconds for a running load. The others go on. */
  close(): Promise<void>;
}

/** Options for `bg.load`. The schedule is the loader's, and `onError` hears from both sides. */
export type LoadOptions<T, Selected = T> = WriteOptions<T> & ReadOptions<T, Selected>;

/**
 * Datasets: loaded in the background by one writer at a time, mirrored wherever they are read.
 *
 * To `write`, `read` and `load`, a plain key is the dataset without a `schemaVersion`. To the other
 * calls, which work from any process in the namespace, it is the key's only version.
 */
export interface Background {
  /** Registers a loader. Of all the processes that do, one runs it at each tick. */
  write<
    T,
    Previous = T,
    Input = T,
    Checkpoint = unknown,
    Inputs extends InputDatasets = InputDatasets,
  >(
    dataset: Dataset<T, Input> & FitsPrevious<Previous> | string,
    loader: Source<T | Input, Previous, Checkpoint, InputValues<Inputs>>,
    options: WriteOptions<NoInfer<T>, Inputs>,
  ): Writer;

  /** Starts a local mirror of a table, whose sorted indexes the compiler then knows by name. */
  read<
    Row,
    const Sorted extends SortedIndexes<Row>,
    const Equal extends GivenIndexes<Row> = Record<never, never>,
  >(
    dataset: Dataset<Table<Row>, never>,
    options: Unselected<Table<Row>> & { sorted: Sorted; indexes?: Equal },
  ): Mirror<IndexedTable<Row, Equal, Sorted>>;
  /** The same, for a table that has no sorted index. */
  read<Row, const Equal extends GivenIndexes<Row>>(
    dataset: Dataset<Table<Row>, never>,
    options: Unselected<Table<Row>> & { indexes: Equal; sorted?: undefined },
  ): Mirror<IndexedTable<Row, Equal, Record<never, never>>>;
  /** The same, for several tables. */
  read<T, const Options extends IndexOptionsOf<T>>(
    dataset: Dataset<T, never>,
    options: Unselected<T> & { tables: Options },
  ): Mirror<IndexedTables<T, Options>>;
  /** Starts a local mirror that has a fallback, so `get()` always has something to return. */
  read<T, Selected = T, Fallback = Selected>(
    dataset: Dataset<T> | string,
    options: Awaiting<ReadOptions<T>, T, Selected> & { fallback: Fallback },
  ): Mirror<Selected, Exclude<Fallback, Selected>>;
  /** Starts a local mirror. */
  read<T, Selected = T>(
    dataset: Dataset<T> | string,
    options?: Awaiting<ReadOptions<T>, T, Selected> & { fallback?: NoInfer<Selected> },
  ): Mirror<Selected>;

  /** `write` and `read` in one call, with a fallback. */
  load<
    T,
    Selected = T,
    Fallback = Selected,
    Previous = T,
    Input = T,
    Checkpoint = unknown,
    Inputs extends InputDatasets = InputDatasets,
  >(
    dataset: Dataset<T, Input> & FitsPrevious<Previous> | string,
    loader: Source<T | Input, Previous, Checkpoint, InputValues<Inputs>>,
    options: Awaiting<LoadOptions<NoInfer<T>>, NoInfer<T>, Selected> & { inputs?: Inputs } & {
      fallback: Fallback;
    },
  ): Mirror<Selected, Exclude<Fallback, Selected>>;
  /** `write` and `read` in one call. */
  load<
    T,
    Selected = T,
    Previous = T,
    Input = T,
    Checkpoint = unknown,
    Inputs extends InputDatasets = InputDatasets,
  >(
    dataset: Dataset<T, Input> & FitsPrevious<Previous> | string,
    loader: Source<T | Input, Previous, Checkpoint, InputValues<Inputs>>,
    options: Awaiting<LoadOptions<NoInfer<T>>, NoInfer<T>, Selected> & { inputs?: Inputs } & {
      fallback?: NoInfer<Selected>;
    },
  ): Mirror<Selected>;

  /**
   * Publishes the result of a function of the stored value. Calls from any processes apply one at a
   * time, so none is lost. Rejects with `NOT_FOUND` if there is no value.
   */
  publish<T, Input = T>(
    dataset: Dataset<T, Input> | string,
    update: NoInfer<
      (previous: T) => T | Input | NotModified | PromiseLike<T | Input | NotModified>
    >,
    options?: PublishOptions<NoInfer<T>>,
  ): Promise<RefreshResult>;
  /** Publishes a value now. It needs no loader, and creates the dataset if need be. */
  publish<T, Input = T>(
    dataset: Dataset<T, Input> | string,
    value: T | Input,
    options?: PublishOptions<NoInfer<T>>,
  ): Promise<RefreshResult>;

  /**
   * Has a writer load now, even while paused, and waits for the result, by default for five minutes.
   * Rejects with `UNAVAILABLE` if no writer is alive.
   */
  refresh(
    dataset: DatasetName | string,
    options?: RefreshOptions & { timeout?: Duration },
  ): Promise<RefreshResult>;
  /** Every dataset in the namespace. */
  status(): Promise<DatasetStatus[]>;
  /** One stored value, by default the one being served. It starts no mirror. */
  get<T>(dataset: Dataset<T>, options?: { version?: number }): Promise<T>;
  /** One stored value, by a key or name. Nothing checks it against `T`. */
  get<T = unknown>(dataset: DatasetName | string, options?: { version?: number }): Promise<T>;
  /** How two stored versions differ, by default the last two. */
  diff(dataset: DatasetName | string, options?: DiffOptions): Promise<Diff>;
  /** The stored versions, newest first. */
  history(dataset: DatasetName | string): Promise<HistoryEntry[]>;
  /** Moves every mirror to a stored version and keeps it there. Loads go on behind the pin. */
  pin(dataset: DatasetName | string, version: number): Promise<void>;
  /** Lets mirrors follow the latest version again. */
  unpin(dataset: DatasetName | string): Promise<void>;
  /**
   * Resolves once the latest version is stable, and moves its roll-out on meanwhile. Rejects with
   * `REJECTED` and the reason if it halts. By default it waits for as long as that takes.
   */
  awaitRollout(dataset: DatasetName | string, options?: { timeout?: Duration }): Promise<void>;
  /** Gives the latest version to every reader now, even after a halt or behind a pin. */
  promote(dataset: DatasetName | string): Promise<void>;
  /**
   * Withdraws a version from every reader, by default the served one. The same content stays
   * withdrawn, and the next different content goes out by itself.
   */
  reject(
    dataset: DatasetName | string,
    options?: { version?: number; reason?: string },
  ): Promise<void>;
  /** Stops scheduled loads and retries. A load that has begun still publishes. */
  pause(dataset: DatasetName | string): Promise<void>;
  /** Loads go on from the next tick. */
  resume(dataset: DatasetName | string): Promise<void>;
  /** Deletes schedule and data. Rejects with `IN_USE` while a writer is alive. Mirrors keep their value. */
  remove(dataset: DatasetName | string): Promise<void>;
}
