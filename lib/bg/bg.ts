import { checkInteger, checkOptions, refuse } from "../base/check.ts";
import { parseDuration } from "../base/duration.ts";
import { parseSchedule } from "../base/schedule.ts";
import type { Background, LoadOptions, Writer } from "./api.ts";
import { type Dataset, type DatasetName, toDataset } from "./dataset.ts";
import type { Mirror } from "./read/handle.ts";
import type { Operator } from "./operate/operator.ts";
import { parseReadOptions, READ_OPTIONS, type ReadOptions } from "./read/options.ts";
import type { Registry } from "./registry.ts";
import {
  parseWriteOptions,
  type Source,
  WRITE_OPTIONS,
  type WriteOptions,
} from "./write/options.ts";
import { parseRefreshOptions, type RefreshOptions, type RefreshResult } from "./record/request.ts";
import { Versions } from "./operate/versions.ts";

const LOAD_OPTIONS = [...new Set([...WRITE_OPTIONS, ...READ_OPTIONS])];

/** `closing` aborts when the service begins to close. */
export function createBackground(
  registry: Registry,
  operator: Operator,
  closing: AbortSignal,
): Background {
  async function resolve(target: DatasetName | string): Promise<string> {
    await registry.writersStarted();
    closing.throwIfAborted();
    return operator.resolve(target);
  }

  async function change(
    target: DatasetName | string,
    apply: (id: string) => Promise<unknown>,
  ): Promise<void> {
    const id = await resolve(target);
    await registry.awaitMirrors(id, apply(id));
  }

  async function versionsOf(target: DatasetName | string): Promise<Versions> {
    const id = await resolve(target);
    const dataset = typeof target === "string" ? undefined : toDataset(target);
    return new Versions((each) => registry.contextOf(each), id, { dataset });
  }

  function write<T>(
    dataset: Dataset<T> | string,
    loader: Source<unknown, T>,
    options: WriteOptions<T> = {},
  ): Writer {
    closing.throwIfAborted();
    checkOptions("bg.write()", options, WRITE_OPTIONS);
    return registry.write(toDataset(dataset), loader, parseWriteOptions(options));
  }

  function read<T>(
    dataset: Dataset<T> | string,
    options: ReadOptions<T, unknown> = {},
  ): Mirror<unknown> {
    closing.throwIfAborted();
    checkOptions("bg.read()", options, READ_OPTIONS);
    const checked = toDataset(dataset);
    return registry.read(checked, parseReadOptions(options, checked.table, parseSchedule));
  }

  function load<T>(
    given: Dataset<T> | string,
    loader: Source<unknown, T>,
    options: LoadOptions<T, unknown> = {},
  ): Mirror<unknown> {
    closing.throwIfAborted();
    checkOptions("bg.load()", options, LOAD_OPTIONS);
    const dataset = toDataset(given);
    const writing = parseWriteOptions(options);
    // A push mirror keeps the default schedule, as its guard against a lost message.
    const unscheduled = { ...options, every: undefined, cron: undefined, timezone: undefined };
    const reading = parseReadOptions(
      options.push === false ? options : unscheduled,
      dataset.table,
      parseSchedule,
    );
    const writer = registry.write(dataset, loader, writing);
    const mirror = registry.read(dataset, reading);
    const { refresh, close } = mirror;
    return Object.assign(mirror, {
      refresh: (options?: RefreshOptions) => writer.refresh(options).then(() => refresh()),
      close: () => writer.close().then(close),
    });
  }

  async function publish(
    dataset: Dataset<unknown> | string,
    given: unknown,
    options = {},
  ): Promise<RefreshResult> {
    closing.throwIfAborted();
    return await registry.publish(toDataset(dataset), given, options);
  }

  return {
    write: write as Background["write"],
    read: read as Background["read"],
    load: load as Background["load"],
    publish: publish as Background["publish"],

    async refresh(target, options = {}) {
      checkOptions("bg.refresh()", options, ["timeout", "ifOlderThan", "full"]);
      const request = parseRefreshOptions(options);
      const timeoutMs = parseDuration("timeout", options.timeout ?? "5m");
      await registry.writersStarted();
      closing.throwIfAborted();
      const id = await operator.resolveWritten(target);
      return registry.awaitMirrors(
        id,
        operator.refresh(id, { ...request, timeoutMs, signal: closing }),
      );
    },

    async status() {
      await registry.writersStarted();
      closing.throwIfAborted();
      return operator.status();
    },

    get:
      (async (target: DatasetName | string, options?: { version?: number }) =>
        (await versionsOf(target)).get(options)) as Background["get"],
    diff: async (target, options) => (await versionsOf(target)).diff(options),
    history: async (target) => operator.history(await resolve(target)),
    pin: (target, version) =>
      change(target, (id) => operator.pin(id, checkInteger("a version", version, 0))),
    unpin: (target) => change(target, (id) => operator.unpin(id)),
    async awaitRollout(target, options = {}) {
      checkOptions("bg.awaitRollout()", options, ["timeout"]);
      const timeoutMs = parseDuration("timeout", options.timeout ?? Infinity);
      await change(target, (id) => registry.rollouts.await(id, timeoutMs, closing));
    },
    promote: (target) => change(target, (id) => operator.promote(id)),
    async reject(target, options = {}) {
      checkOptions("bg.reject()", options, ["version", "reason"]);
      const { version, reason } = options;
      if (version !== undefined) checkInteger("a version", version, 0);
      if (reason !== undefined && typeof reason !== "string") refuse("reason", reason, "text");
      await change(target, (id) => operator.reject(id, version, reason));
    },
    pause: (target) => change(target, (id) => operator.setPaused(id, true)),
    resume: (target) => change(target, (id) => operator.setPaused(id, false)),
    async remove(target) {
      const id = await resolve(target);
      await operator.remove(id);
      await registry.removed(id);
    },
  };
}
