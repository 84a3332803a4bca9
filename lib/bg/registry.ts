import { checkFunction } from "../base/check.ts";
import type { Codec } from "../codec/codec.ts";
import type { Serializer } from "../codec/serializer.ts";
import { LastgoodError } from "../base/errors.ts";
import { Multimap } from "../base/multimap.ts";
import { show } from "../base/text.ts";
import { atMost, once } from "../base/wait.ts";
import type { Writer } from "./api.ts";
import type { Context, DatasetContext } from "./context.ts";
import { type Dataset, idOf, nameOf } from "./dataset.ts";
import { InputMirrors } from "./input_mirrors.ts";
import type { Follower } from "./read/follower.ts";
import { SharedTimers } from "./shared_timers.ts";
import { createMirror, type Mirror } from "./read/handle.ts";
import { ReaderReports } from "./reader_reports.ts";
import type { ReadSettings } from "./read/options.ts";
import { Rollouts } from "./rollout/rollouts.ts";
import { type DatasetStats, datasetStats } from "./stats.ts";
import type { Source, WriteSettings } from "./write/options.ts";
import { DatasetWriter } from "./write/writer.ts";
import { Checks } from "./write/checks.ts";
import { captureContext } from "../base/async_context.ts";
import type { RefreshOptions, RefreshResult } from "./record/request.ts";
import type { ReadyOptions } from "./read/ready.ts";
import { allReady } from "./all_ready.ts";
import { backendFeed } from "./backend_feed.ts";
import type { MirrorContext } from "./read/context.ts";
import { cycleMessage } from "./write/loader/inputs.ts";
import { Publisher, type PublishOptions } from "./write/publisher.ts";

const WRITER_CLOSE_MS = 5000;
const AWAIT_MIRRORS_MS = 5000;
/** Must stay below `TICK_GRACE_MS`, or a staggered tick would count as missed. */
const MAX_STAGGER_MS = 2000;

/** The writers and mirrors of one service. */
export class Registry {
  readonly rollouts: Rollouts;
  readonly #context: Context;
  readonly #serializerFor: (codec: Codec | undefined, scope: string) => Serializer;
  readonly #timers: SharedTimers;
  readonly #checks: Checks;
  readonly #publisher: Publisher;
  readonly #inputs = new InputMirrors();
  readonly #reports: ReaderReports;
  readonly #writers = new Map<
    string,
    DatasetWriter<unknown>
  >();
  /** By the id of the dataset that is derived from them. */
  readonly #inputIds = new Map<string, string[]>();
  /** No longer hold their key, but may still be finishing a load. */
  readonly #leaving = new Set<Pick<DatasetWriter<unknown>, "close">>();
  readonly #mirrors = new Multimap<string, Pick<Follower<unknown>, keyof Follower<unknown>>>();

  constructor(
    context: Context,
    serializerFor: (codec: Codec | undefined, scope: string) => Serializer,
  ) {
    this.#context = context;
    this.#serializerFor = serializerFor;
    this.#timers = new SharedTimers(context.clock);
    this.#checks = new Checks(context.clock, context.backend.repairMs);
    this.#publisher = new Publisher(context, (id, record) => this.rollouts.saw(id, record));
    this.rollouts = new Rollouts(context, (id) => this.#publisher.look(id));
    this.#reports = new ReaderReports(
      context,
      (id) => [...this.#mirrors.get(id)].map(({ note }) => note),
    );
  }

  write<T>(dataset: Dataset<T>, loader: Source<unknown, T>, settings: WriteSettings<T>): Writer {
    checkFunction("a loader", loader);
    const context = this.contextOf(dataset);
    const { id } = context;
    if (this.#writers.has(id)) {
      const message = `Cannot write ${
        show(dataset.key)
      } twice in one service: close the first writer`;
      throw new LastgoodError("DUPLICATE_WRITER", message);
    }
    // In a group, ten datasets to every 10 ms: about the rate at which one worker gets through them.
    const place = settings.group === undefined ? 0 : 10 * Math.floor(this.#writers.size / 10);
    const staggerMs = place % Math.min(settings.schedule.every ?? 1, MAX_STAGGER_MS);
    const inputIds = [...settings.inputs.values()].map(idOf);
    this.#refuseCycle(id, inputIds);
    const writer = new DatasetWriter(
      context,
      loader,
      { ...settings, staggerMs },
      (input, moved) => this.#inputs.open(this.#mirrorContextOf(input), moved),
      this.#checks,
    );
    const { memory } = writer.target;
    memory.watch(() => memory.known.pin && this.rollouts.saw(id, memory.known));
    this.#inputIds.set(id, inputIds);
    this.#writers.set(id, writer as DatasetWriter<unknown>);
    return {
      refresh: (options?: RefreshOptions) => this.awaitMirrors(id, writer.refresh(options)),
      close: once(async () => {
        this.#writers.delete(id);
        this.#inputIds.delete(id);
        this.#leaving.add(writer);
        await writer.close(WRITER_CLOSE_MS);
        this.#leaving.delete(writer);
      }),
    };
  }

  publish(
    dataset: Dataset<unknown>,
    given: unknown,
    options: PublishOptions<unknown>,
  ): Promise<RefreshResult> {
    const context = this.contextOf(dataset);
    const { id } = context;
    return this.awaitMirrors(
      id,
      this.#publisher.publish(context, this.#writers.get(id)?.target, given, options),
    );
  }

  /** Call it once a dataset has been removed. */
  removed(id: string): Promise<void> {
    return this.#publisher.forget(id);
  }

  read<T>(dataset: Dataset<T>, settings: ReadSettings<T>): Mirror<unknown, never> {
    const id = idOf(dataset);
    const reports = this.#reports.for(id);
    const { mirror, follower } = createMirror(
      { ...this.#mirrorContextOf(dataset), reports },
      settings,
    );
    this.#mirrors.add(id, follower);
    reports.soon();
    follower.onClose(() => {
      this.#mirrors.delete(id, follower);
      this.#reports.closed(id, follower.note);
    });
    return mirror;
  }

  stats(): DatasetStats[] {
    return [...new Set([...this.#writers.keys(), ...this.#mirrors.keys()])].sort().map((id) => {
      const mirrors = [...this.#mirrors.get(id)].map((follower) => follower.status());
      const rollout = [...this.#mirrors.get(id)].find(({ rollout }) => rollout)?.rollout;
      return datasetStats(nameOf(id), this.#writers.get(id)?.stats(), mirrors, rollout);
    });
  }

  ready(options: ReadyOptions): Promise<void> {
    return allReady(
      this.#mirrors.keys().flatMap((id) =>
        [...this.#mirrors.get(id)].map((
          follower,
        ): [string, typeof follower] => [nameOf(id).key, follower])
      ),
      options,
    );
  }

  /** Lets a call made right after `bg.write` see that dataset. */
  async writersStarted(): Promise<void> {
    await Promise.all([...this.#writers.values()].map((writer) => writer.started));
  }

  /** Resolves as `change` does, once the push mirrors of this process show its effect. */
  async awaitMirrors<T>(id: string, change: Promise<T>): Promise<T> {
    const result = await change;
    const pulls = [...this.#mirrors.get(id)].filter(({ push }) => push).map((each) => each.pull());
    if (pulls.length > 0) {
      await atMost(this.#context.clock, AWAIT_MIRRORS_MS, Promise.allSettled(pulls));
    }
    return result;
  }

  async close(timeoutMs: number): Promise<void> {
    const { clock } = this.#context;
    const deadline = clock.monotonic() + timeoutMs;
    const writers = [...this.#writers.values(), ...this.#leaving];
    await Promise.all([...writers, this.#publisher].map((each) => each.close(timeoutMs)));
    this.rollouts.close();
    for (const id of this.#mirrors.keys()) {
      this.#mirrors.get(id).forEach((each) => each.close());
    }
    await this.#reports.close(deadline - clock.monotonic());
  }

  #refuseCycle(id: string, inputIds: string[]): void {
    const paths = new Map(inputIds.map((input) => [input, [id, input]]));
    for (const [at, path] of paths) {
      if (at === id) throw new TypeError(cycleMessage(path));
      for (const next of this.#inputIds.get(at) ?? []) {
        if (!paths.has(next)) paths.set(next, [...path, next]);
      }
    }
  }

  #mirrorContextOf<T>(dataset: Dataset<T>): MirrorContext<T> {
    const context = this.contextOf(dataset);
    const feed = backendFeed(context.backend, context.id);
    const recordOf: MirrorContext["recordOf"] = (id) => backendFeed(context.backend, id).record();
    return { ...context, feed, recordOf, schedules: this.#timers, captureContext };
  }

  contextOf<T>(dataset: Dataset<T>): DatasetContext<T> {
    const id = idOf(dataset);
    const serializer = this.#serializerFor(dataset.codec, `dataset:${id}`);
    return {
      ...this.#context,
      id,
      name: nameOf(id),
      dataset,
      serializer,
      schema: dataset.schema,
      inContext: captureContext(),
    };
  }
}
