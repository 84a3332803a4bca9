import { Stepwise } from "../backend/stepwise.ts";
import type { Marks } from "../backend/cache_backend.ts";
import { type Clock, stallTolerantClock } from "../base/clock.ts";
import { isHostClock } from "../base/host_clock.ts";
import { rootOf } from "../base/name.ts";
import { atMost } from "../base/wait.ts";
import { guardStore } from "../stores/combinators/guard.ts";
import type { Store } from "../stores/store.ts";
import type { CacheContext } from "./context.ts";
import { withDefaults } from "./defaults.ts";
import { Engine } from "./engine.ts";
import { refreshIfDue } from "./get.ts";
import { type AnyOptions, type CacheSettings, parseCacheOptions } from "./settings.ts";
import { Invalidator } from "./shared/invalidator.ts";
import type { Sharing } from "./shared/shared_tier.ts";
import { StoreMarks } from "./shared/store_marks.ts";
import { type CacheStats, Meter } from "./stats.ts";

/** The caches of one service. */
export class Caches {
  readonly invalidator: Invalidator;
  readonly #context: CacheContext;
  readonly #all: Engine[] = [];
  readonly #storeMarks = new Map<Store, { marks: StoreMarks; timeoutMs: number }>();
  /** By name and version. */
  readonly #functions = new Map<string, unknown>();
  #enabled: boolean;
  #closed = false;

  constructor(context: CacheContext) {
    this.#context = context;
    this.#enabled = context.defaults.enabled ?? true;
    this.invalidator = new Invalidator(context.backend.cache, context.clock, context.reporter);
    // An invalidation must reach the marks in the default store, even if no cache is ever made.
    if (context.defaults.store) this.#sharingFor({ store: context.defaults.store });
  }

  get enabled(): boolean {
    return this.#enabled;
  }

  /** `fn` is the function to cache, if there is one. */
  create(
    options: AnyOptions,
    { fn, windowsOf }: { fn?: unknown } & Pick<CacheSettings, "windowsOf"> = {},
  ): Engine {
    const { backend, reporter, defaults, codec } = this.#context;
    const settings = parseCacheOptions(
      withDefaults(options, defaults),
      !!backend.cache.steps,
      codec,
    );
    const meter = new Meter(
      settings.name ?? `(unnamed ${this.#all.length + 1})`,
      reporter,
      settings.onEvent,
    );
    const engine = new Engine(
      this.#context,
      { ...settings, windowsOf },
      this.invalidator,
      meter,
      this.#sharingFor(settings),
      refreshIfDue,
    );
    engine.enabled = this.#enabled;
    this.#all.push(engine);
    if (fn && settings.store !== false) this.#checkUnique(settings, fn);
    return engine;
  }

  setEnabled(enabled: boolean): void {
    this.#enabled = enabled && !this.#closed;
    for (const engine of this.#all) engine.enabled = this.#enabled;
  }

  stats(): CacheStats[] {
    return this.#all.map((engine) => engine.stats());
  }

  /** No invalidation would reach memory from here on, so calls go straight through. */
  async close(timeoutMs: number): Promise<void> {
    this.#closed = true;
    this.setEnabled(false);
    if (this.#all.length === 0 && this.invalidator.isIdle) return;
    const closing = Promise.all([
      this.invalidator.close(),
      ...this.#all.map((engine) => engine.close()),
    ]);
    await atMost(this.#context.clock, timeoutMs, closing);
  }

  #checkUnique({ name, version }: CacheSettings, fn: unknown): void {
    const id = JSON.stringify([name, version]);
    if ((this.#functions.get(id) ?? fn) !== fn) {
      const error = new Error(
        "Two functions are cached under this name and version, and will return each other's " +
          "results wherever there is a shared tier: give each a name of its own",
      );
      this.#context.reporter.emit({ type: "cache:warning", name, error });
    }
    this.#functions.set(id, fn);
  }

  #sharingFor({ store: given, storeTimeoutMs }: Partial<CacheSettings>): Sharing | undefined {
    const { backend: { cache }, clock, namespace, redisTimeoutMs } = this.#context;
    if (given === false) return undefined;
    const prefix = rootOf(namespace);
    const timer: Clock = isHostClock(clock) ? stallTolerantClock : clock;
    const timeoutMs = storeTimeoutMs ?? redisTimeoutMs;
    const store = given && guardStore(given, timeoutMs, timer, `${prefix}:probe`);
    const marks = cache.marks ?? (store && this.#marksIn(given, store, timeoutMs, prefix));
    if (!marks) return undefined;
    const steps = store ? new Stepwise(store, marks, cache, clock) : cache.steps!;
    return { steps, outbox: this.invalidator.outboxOf(marks) };
  }

  #marksIn(given: Store, guarded: Store, timeoutMs: number, prefix: string): Marks {
    const known = this.#storeMarks.get(given);
    if (known && known.timeoutMs >= timeoutMs) return known.marks;
    const marks = known?.marks ?? new StoreMarks(guarded, prefix, this.#context.clock);
    marks.store = guarded;
    this.#storeMarks.set(given, { marks, timeoutMs });
    return marks;
  }
}
