import { types } from "node:util";
import { refuse } from "../../base/check.ts";
import type { CachedBatchFunction } from "../api.ts";
import type { Engine } from "../engine.ts";
import { currentScopes, runIn, type Scope } from "../load/doubt.ts";
import { helpersOf } from "./helpers.ts";
import type { Call } from "../call.ts";
import { get } from "../get.ts";

type LoadMany = CachedBatchFunction<unknown, unknown>["original"];

export function memoizeBatch(engine: Engine, fn: LoadMany): CachedBatchFunction<unknown, unknown> {
  function callOf(id: unknown, collector: Collector): Call {
    return {
      key: engine.settings.keyOf(undefined, [id]),
      args: [id],
      load() {
        return collector.load(this.args[0]);
      },
      hold: () => collector.hold(),
    };
  }

  async function cached(given: Iterable<unknown>): Promise<Map<unknown, unknown>> {
    const ids = listOf("ids", given);
    const collector = new Collector(fn);
    const calls = ids.map((id) => callOf(id, collector));
    const values = await Promise.all(calls.map((call) => {
      const entry = engine.hit(call.key);
      return entry ? entry.value : get(engine, call);
    }));
    return new Map(
      ids.map((id, i) => [id, values[i]] as const).filter(([, value]) => value !== undefined),
    );
  }

  return Object.assign(cached, helpersOf(engine, ([id]) => callOf(id, new Collector(fn))), {
    original: fn,
  });
}

/** Text is iterable too, but nobody means its characters. */
export function listOf<T>(what: string, given: Iterable<T>): T[] {
  if (typeof given !== "object" || !given?.[Symbol.iterator]) {
    refuse(what, given, "an array or another iterable");
  }
  return [...given];
}

/**
 * Gathers the ids that need loading, until no other id is still on its way there. An id that waits
 * for another process does not count, or two processes with half the ids each would wait for ever.
 */
class Collector {
  readonly #fn: LoadMany;
  #holds = 0;
  #next:
    | { ids: unknown[]; scopes: Scope[]; start(): void; result: Promise<Map<unknown, unknown>> }
    | undefined;

  constructor(fn: LoadMany) {
    this.#fn = fn;
  }

  hold(): () => void {
    let held = true;
    this.#holds++;
    return () => {
      if (!held) return;
      held = false;
      if (--this.#holds === 0) this.#flushSoon();
    };
  }

  async load(id: unknown): Promise<unknown> {
    if (!this.#next) {
      const [ids, scopes]: [unknown[], Scope[]] = [[], []];
      let start!: () => void;
      const result = new Promise<void>((resolve) => start = resolve).then(() =>
        runIn(scopes, () => this.#call(ids))
      );
      this.#next = { ids, scopes, start, result };
      this.#flushSoon();
    }
    this.#next.ids.push(id);
    this.#next.scopes.push(...currentScopes());
    return (await this.#next.result).get(id);
  }

  #flushSoon(): void {
    queueMicrotask(() => {
      if (this.#holds > 0) return;
      this.#next?.start();
      this.#next = undefined;
    });
  }

  async #call(ids: unknown[]): Promise<Map<unknown, unknown>> {
    const fn = this.#fn;
    const result = await fn(ids);
    if (types.isMap(result)) return result;
    throw new TypeError(
      "Cannot use the result of a batch function: expected a Map from id to value",
    );
  }
}
