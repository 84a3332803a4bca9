import { createHash } from "node:crypto";
import type { Engine } from "../../cache/engine.ts";
import { type Key, keyOf } from "../../cache/key.ts";
import type { Call } from "../../cache/call.ts";
import { currentScopes, DOUBTFUL_FRESH_MS } from "../../cache/load/doubt.ts";
import { framedLike } from "../../codec/framing.ts";
import { hasCode } from "../../base/errors.ts";
import { ExpiringMap } from "../../base/expiring_map.ts";
import type { Internals } from "../../service/internals.ts";
import { encodeName } from "../../base/name.ts";
import type { ResponseSettings } from "./options.ts";
import { text } from "../handler.ts";
import { type HandlerCall, isStored } from "./handler_call.ts";
import { type Directives, millisecondsOf, staleWindowsOf } from "./policy.ts";
import { responseCodec, type StoredResponse, variantOf } from "./stored_response.ts";
import { get, peek, refresh } from "../../cache/get.ts";
import type { StaleWindows } from "../../cache/settings.ts";
import { withDefaults } from "../../cache/defaults.ts";

/** One request, as far as the cache is concerned. */
export interface Lookup {
  readonly key: unknown;
  readonly resource: string;
  readonly args: [Request, ...unknown[]];
  readonly directives: Directives;
  handlerCall(): HandlerCall;
}

/** What a request is answered with, and why: `forward` is RFC 9211's reason for calling the handler. */
export type Answer =
  | StoredAnswer
  | { readonly stored?: undefined; readonly response?: Response; readonly forward?: string };

export interface StoredAnswer {
  readonly stored: StoredResponse;
  readonly stale: boolean;
  readonly forward?: string;
  readonly personalHeaders?: [string, string][];
}

const UNSHARED_MS = 60_000;
/** After one of these, the old response must not live on as stale. */
const GONE = [401, 403, 404, 410];

/** Responses in the cache engine. */
export class ResponseCache {
  readonly engine: Engine;
  readonly #internals: Internals;
  readonly #name: string;
  /** Keys whose last response could not be shared. Queueing for their load would only add delay. */
  readonly #unshared: ExpiringMap<Key, true>;

  constructor(internals: Internals, settings: ResponseSettings) {
    internals.closing.throwIfAborted();
    const of = (value: unknown): StoredResponse => value as StoredResponse;
    const { memory } = withDefaults(settings.cache, internals.cacheDefaults);
    this.engine = internals.caches.create({
      ...settings.cache,
      memory: memory !== false && { maxBytes: 64 * 1024 * 1024, ...memory },
      codec: framedLike(internals.codec, responseCodec),
      ttl: (value) => of(value).freshMs - of(value).ageMs,
      cacheIf: (value) => value !== undefined,
      validate: ({ value, state }) => state === "fresh" || !of(value).strict,
    }, { windowsOf: (value) => this.#windowsOf(of(value)) });
    this.#internals = internals;
    this.#name = settings.name;
    this.#unshared = new ExpiringMap(this.engine.clock, 10_000);
  }

  /** The first variant of a resource has its key, and tells the others which headers make theirs. */
  async find(lookup: Lookup): Promise<Answer> {
    const fits = ({ vary, variant }: StoredResponse): boolean =>
      variantOf(lookup.args[0].headers, vary) === variant;
    const first = await this.#get(keyOf([lookup.key, ""]), lookup, fits);
    if (!first.stored || fits(first.stored)) return first;
    const variant = variantOf(lookup.args[0].headers, first.stored.vary);
    const second = await this.#get(keyOf([lookup.key, variant]), lookup, fits);
    return !second.stored || fits(second.stored) ? second : { forward: "vary-miss" };
  }

  /** Voids every variant of the resource, under whatever key. */
  async invalidate(resource: string): Promise<void> {
    const marks = [this.#markOf(resource)];
    await this.#internals.caches.invalidator.change({ kind: "invalidate", marks });
  }

  ageOf({ at, ageMs }: StoredResponse): number {
    return ageMs + Math.max(0, this.#internals.backend.now() - at);
  }

  async #get(key: Key, lookup: Lookup, fits: (stored: StoredResponse) => boolean): Promise<Answer> {
    const { engine } = this;
    const { directives, args } = lookup;
    // An entry for another variant tells us which headers vary. It must not be refreshed from this
    // request, which would replace it with the wrong variant.
    const near = engine.memory.entries.get(key)?.value as StoredResponse | undefined;
    if (near && !fits(near)) return this.#hit(key, near);
    const handlerCall = lookup.handlerCall();
    const call: Call = {
      key,
      args,
      tagMarks: [this.#markOf(lookup.resource)],
      load: ({ signal, previous }) => this.#load(key, handlerCall, signal, !!previous),
    };
    let forward: string | undefined;
    if (directives.size > 0 || this.#unshared.get(key)) {
      const held = (await peek(engine, call))?.value as StoredResponse | undefined;
      if (held && !fits(held)) return this.#hit(key, held);
      const usable = held && this.#satisfies(held, directives);
      if (directives.has("only-if-cached")) {
        const hit = usable && this.#hit(key, held);
        return hit && !hit.stale ? hit : { forward: "miss" };
      }
      if (held && !usable) forward = "request";
      else if (!held && (directives.has("no-cache") || this.#unshared.get(key))) forward = "miss";
    }

    const isCollapsed = !!engine.flights.joinable(key);
    let stored: StoredResponse | undefined;
    try {
      stored = await (forward ? refresh(engine, call) : get(engine, call)) as typeof stored;
    } catch (error) {
      // Any other failure is thrown below, to the one request whose handler call caused it.
      if (hasCode(error, "TIMEOUT")) {
        handlerCall.discard();
        return { response: text(504, error.message) };
      }
    }
    const answer = stored && this.#hit(key, stored);
    if (!handlerCall.outcome || answer?.stale) {
      handlerCall.discard();
      if (!answer) return { forward: "miss" };
      // Only a load that failed or was slow gives a response that is past its `stale`.
      if (!answer.stale || this.#revalidatesBehind(key, answer.stored)) return answer;
      const { outcome, status } = handlerCall;
      if (outcome) return { ...answer, forward: status ? `stale; fwd-status=${status}` : "stale" };
      return isCollapsed ? { ...answer, forward: "stale; collapsed" } : answer;
    }
    const outcome = await handlerCall.outcome;
    forward ??= "miss";
    const { personalHeaders } = handlerCall;
    if (isStored(outcome)) return { stored: outcome, stale: false, forward, personalHeaders };
    return { response: handlerCall.release(outcome, args[0].method === "HEAD"), forward };
  }

  async #load(
    key: Key,
    handlerCall: HandlerCall,
    signal: AbortSignal,
    replaces: boolean,
  ): Promise<unknown> {
    const stored = await handlerCall.load(signal);
    // The engine keeps such a result briefly. Proxies must be told the same.
    if (stored && currentScopes().some(({ isInDoubt }) => isInDoubt)) {
      Object.assign(stored, {
        freshMs: Math.min(stored.freshMs, stored.ageMs + DOUBTFUL_FRESH_MS),
      });
    }
    const status = handlerCall.status!;
    const gone = GONE.includes(status);
    if (stored || gone) this.#unshared.delete(key);
    else this.#unshared.set(key, true, UNSHARED_MS);
    // Below 400, it has turned private.
    if (!stored && replaces && (gone || status < 400)) {
      await this.engine.change("invalidate", key);
    }
    return stored;
  }

  #hit(key: Key, stored: StoredResponse): StoredAnswer {
    const { memory, clock } = this.engine;
    // The entry also knows of an expiry by tag.
    const entry = memory.entries.get(key);
    const stale = entry?.value === stored
      ? !entry.lasts(clock.monotonic())
      : this.ageOf(stored) >= stored.freshMs;
    return { stored, stale };
  }

  #windowsOf({ headers }: StoredResponse): StaleWindows {
    return staleWindowsOf(headers, this.engine.settings);
  }

  #revalidatesBehind(key: Key, stored: StoredResponse): boolean {
    const { staleMs } = this.#windowsOf(stored);
    const entry = this.engine.memory.entries.get(key);
    return entry?.value === stored
      ? entry.lasts(this.engine.clock.monotonic(), staleMs)
      : this.ageOf(stored) < stored.freshMs + staleMs;
  }

  #satisfies(stored: StoredResponse, directives: Directives): boolean {
    const ageMs = this.ageOf(stored);
    const minFreshMs = millisecondsOf(directives, "min-fresh") ?? -Infinity;
    const maxAgeMs = millisecondsOf(directives, "max-age");
    return !directives.has("no-cache") && stored.freshMs - ageMs >= minFreshMs &&
      (maxAgeMs === undefined || ageMs < Math.min(maxAgeMs, stored.freshMs));
  }

  /** No tag of a user's has an equals sign in its mark. */
  #markOf(resource: string): string {
    const digest = createHash("sha256").update(resource).digest("base64url").slice(0, 24);
    return `tag:${encodeName(this.#name)}=${digest}`;
  }
}
