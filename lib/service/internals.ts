import type { Backend } from "../backend/backend.ts";
import type { Operator } from "../bg/operate/operator.ts";
import type { Caches } from "../cache/caches.ts";
import { refuse } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import type { Reporter } from "../observe/reporter.ts";
import type { Codec } from "../codec/codec.ts";
import type { CacheDefaults } from "../cache/options.ts";
import type { Versions } from "../bg/operate/versions.ts";

/** What lastgood/http and the command need of a service, beyond its public members. */
export interface Internals {
  readonly backend: Backend;
  readonly clock: Clock;
  readonly reporter: Reporter;
  readonly operator: Operator;
  /** For showing values to people. */
  versionsOf(id: string): Versions;
  readonly caches: Caches;
  readonly cacheDefaults: CacheDefaults;
  readonly codec: Codec;
  readonly namespace: string;
  /** Aborts when the service begins to close. */
  readonly closing: AbortSignal;
}

/** By the service's `cache`, so that a copy such as `{ ...service }` works too. */
export const internals = new WeakMap<object, Internals>();

export function internalsOf(service: { readonly cache: object }): Internals {
  return internals.get(service?.cache) ??
    refuse("a service", service, "the result of createService()");
}
