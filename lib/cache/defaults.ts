import { checkOptional, checkOptions, refuse } from "../base/check.ts";
import { parseDuration, parseDurationOrZero } from "../base/duration.ts";
import { checkStore } from "../stores/store.ts";
import type { CacheDefaults } from "./options.ts";
import { type AnyOptions, parseMemory } from "./settings.ts";

export function checkDefaults(defaults: CacheDefaults = {}): CacheDefaults {
  checkOptions("the cache option", defaults, [
    "ttl",
    "stale",
    "staleIfError",
    "memory",
    "store",
    "onEvent",
    "enabled",
  ]);
  const { ttl, stale = 0, staleIfError = 0, memory, store = false, onEvent, enabled } = defaults;
  if (store !== false) checkStore("cache.store", store);
  checkOptional("cache.onEvent", onEvent, "function");
  if (ttl !== undefined) parseDuration("cache.ttl", ttl);
  parseDurationOrZero("cache.stale", stale);
  parseDurationOrZero("cache.staleIfError", staleIfError);
  parseMemory(memory);
  if (memory === false && defaults.store === false) {
    refuse("cache.memory", memory, "some memory, since cache.store is false too");
  }
  if (memory && typeof memory.policy === "object") {
    refuse(
      "cache.memory.policy",
      memory.policy,
      '"lru" or "lfu", since caches cannot share an object',
    );
  }
  checkOptional("cache.enabled", enabled, "boolean");
  return { ...defaults };
}

/** A cache's own options win, in `memory` one by one. */
export function withDefaults(options: AnyOptions, defaults: CacheDefaults): AnyOptions {
  const { ttl = defaults.ttl, stale = defaults.stale, staleIfError = defaults.staleIfError } =
    options;
  const { onEvent: heard } = defaults;
  // A cache that has turned its memory off cannot take "no store" too.
  const { store = options.memory === false ? defaults.store || undefined : defaults.store } =
    options;
  const { onEvent = heard && ((event) => heard({ ...event, name: options.name })) } = options;
  const needsMemory = store === false || (options.maxHits ?? Infinity) !== Infinity;
  let { memory = needsMemory ? defaults.memory || undefined : defaults.memory } = options;
  if (memory && defaults.memory && typeof memory === "object") {
    memory = { ...defaults.memory, ...memory };
  }
  return { ...options, ttl, stale, staleIfError, memory, store, onEvent };
}
