import { types } from "node:util";
import { ignore } from "../../base/wait.ts";
import type { CachedSyncFunction } from "../api.ts";
import type { Engine } from "../engine.ts";
import { keepBriefly, noteUse, runIn } from "../load/doubt.ts";
import { helpersOf } from "./helpers.ts";
import type { Call } from "../call.ts";

export function memoizeSync(
  engine: Engine,
  fn: (...args: unknown[]) => unknown,
): CachedSyncFunction<unknown[], unknown> {
  const { settings, rules, meter, changes, clock } = engine;
  const callOf = (self: unknown, args: unknown[], key = settings.keyOf(self, args)): Call => ({
    key,
    self,
    args,
    load: () => fn.apply(self, args),
  });

  function load(call: Call): unknown {
    const { tagMarks } = engine.targetOf(call);
    // The function itself may invalidate what it is computing.
    const since = changes.begin();
    const startedAt = clock.monotonic();
    let failure: { error: unknown } | undefined;
    try {
      const scope = { isInDoubt: false };
      const value = runIn([scope], () => fn.apply(call.self, call.args));
      noteUse(scope);
      if (types.isPromise(value)) {
        value.catch(ignore);
        throw new TypeError("Cannot keep a promise in cache.sync(): use cache() for this function");
      }
      const admitted = rules.admits(call, value);
      if (admitted instanceof Promise) {
        meter.report(
          "callback",
          new TypeError("Cannot wait for cacheIf in cache.sync(), so nothing is cached"),
        );
      }
      const entry = admitted === true && rules.entryForResult(call, tagMarks, value);
      if (entry && scope.isInDoubt) keepBriefly(entry, clock.monotonic(), settings.graceMs);
      if (entry && !changes.since(since, call.key, tagMarks)) engine.putInMemory(entry);
      if (entry) meter.sets++;
      return value;
    } catch (error) {
      failure = { error };
      if (!rules.isTransient(error) && engine.memory.entries.has(call.key)) {
        engine.change("invalidate", call.key);
      }
      throw error;
    } finally {
      changes.end();
      meter.loaded(clock.monotonic() - startedAt, failure);
    }
  }

  function cached(this: unknown, ...args: unknown[]): unknown {
    const key = settings.keyOf(this, args);
    const hit = engine.hit(key);
    if (hit !== undefined) return hit.value;
    if (!engine.enabled) return fn.apply(this, args);
    const now = clock.monotonic();
    const old = engine.readMemory(key, now);
    if (old && rules.serves(old, now)) return engine.serve(old, now, "memoryHits");
    meter.memoryMisses++;
    try {
      const value = load(callOf(this, args, key));
      meter.missed(key);
      return value;
    } catch (error) {
      if (!old || engine.memory.get(key, clock.monotonic()) !== old) {
        meter.missed(key);
        throw error;
      }
      meter.report("load", error);
      return engine.serve(old, now, "otherHits");
    }
  }

  return Object.assign(cached, helpersOf(engine, (args) => callOf(undefined, args)), {
    original: fn,
    peek: (...args: unknown[]) =>
      engine.readMemory(settings.keyOf(undefined, args), clock.monotonic())?.view(
        clock.monotonic(),
      ),
    refresh(...args: unknown[]) {
      const call = callOf(undefined, args);
      const value = load(call);
      engine.invalidateOthers(call.key);
      return value;
    },
  });
}
