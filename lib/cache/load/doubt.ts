// After a wipe, a process cannot tell which of its entries were invalidated while it was cut off.
// Those entries are "in doubt". It may still serve them as stale, but it must not share them:
// 1. Cached function A calls cached function B, which answers with an entry that is in doubt.
// 2. A's result is stored in Redis as fresh, under tokens from after the wipe.
// 3. The whole fleet serves data from before an invalidation, for A's whole ttl.
// So each load runs in a scope, and serving such an entry puts that scope in doubt too.
import { AsyncLocalStorage } from "node:async_hooks";
import type { Entry } from "../memory/entry.ts";

/** One run of a cached function. */
export interface Scope {
  isInDoubt: boolean;
}

/** How long a result that is in doubt stays fresh in memory. By then its inputs have usually been reloaded. */
export const DOUBTFUL_FRESH_MS = 1000;

const entries = new WeakSet<Entry>();
/** Made at the first wipe, since it slows every promise down on Node 20. */
let running: AsyncLocalStorage<readonly Scope[]> | undefined;

export function putInDoubt(entry: Entry): void {
  running ??= new AsyncLocalStorage();
  entries.add(entry);
}

/** For the result of a load whose scope is in doubt. */
export function keepBriefly(entry: Entry, now: number, graceMs: number): void {
  putInDoubt(entry);
  entry.expire(now + DOUBTFUL_FRESH_MS, graceMs);
}

/** One call of a batch function loads for several scopes. */
export function runIn<T>(scopes: readonly Scope[], load: () => T): T {
  return running ? running.run(scopes, load) : load();
}

export function currentScopes(): readonly Scope[] {
  return running?.getStore() ?? [];
}

/** The running loads have been given this entry, or the result of this other load. */
export function noteUse(used: Entry | Scope): void {
  if (!running || !("isInDoubt" in used ? used.isInDoubt : entries.has(used))) return;
  for (const scope of currentScopes()) scope.isInDoubt = true;
}
