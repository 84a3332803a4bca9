import {
  type Claimed,
  type ClaimRequest,
  type Commit,
  KEY_MARK,
  lockOf,
  newToken,
  outcomeOf,
  type Reading,
  type Slot,
  type Steps,
  type Verdict,
} from "../../cache_backend.ts";
import type { ChangeFeed, RedisCacheParts } from "./change_feed.ts";
import { keysToRead, toReadings } from "./readings.ts";
import { claimScript, commitScript, lockScript, toLua, toText } from "./scripts.ts";
import { ignore } from "../../../base/wait.ts";

/** A claim is proposed again when a mark has changed since it was read, but not without end. */
const MAX_PROPOSALS = 5;

/** The steps on one server: one command each. Where keys cannot share one, `apart` takes over. */
export class RedisSteps implements Steps {
  readonly batchSize = 128;
  readonly #parts: RedisCacheParts;
  readonly #feed: ChangeFeed;
  readonly #apart: Steps;

  constructor(parts: RedisCacheParts, feed: ChangeFeed, apart: Steps) {
    this.#parts = parts;
    this.#feed = feed;
    this.#apart = apart;
  }

  async read(slots: readonly Partial<Slot>[]): Promise<Reading[]> {
    const { keys, sharding } = this.#parts;
    const names = keysToRead(slots, keys);
    return toReadings(slots, await this.#feed.call((redis) => sharding.getMany(redis, names)));
  }

  readAgain(slot: Slot, last: Reading): Promise<Reading | undefined> {
    return this.#parts.sharding.either(
      () => Promise.resolve(undefined),
      () => this.#apart.readAgain(slot, last),
    );
  }

  claim(requests: readonly ClaimRequest[]): Promise<Claimed[]> {
    return this.#parts.sharding.either(
      () => this.#claim(requests, MAX_PROPOSALS),
      () => this.#apart.claim(requests),
    );
  }

  commit(commits: readonly Commit[]): Promise<Verdict[]> {
    return this.#parts.sharding.either(
      () => this.#commit(commits),
      () => this.#apart.commit(commits),
    );
  }

  free(key: string, how: "key" | "prefix"): Promise<void> {
    return this.#apart.free(key, how);
  }

  async #claim(requests: readonly ClaimRequest[], proposals: number): Promise<Claimed[]> {
    const { keys } = this.#parts;
    const [names, indexOf] = keyList(keys.lastChange);
    const fresh = newToken();
    const proposed = requests.map(({ marks, seen }) => marks.map((_, i) => seen?.[i] ?? fresh));
    const locks = requests.map(({ key, lock }, i) => lock && lockOf(key, proposed[i]));
    const json = JSON.stringify(requests.map((request, i) => ({
      key: request.wantsValue ? indexOf(request.key) : undefined,
      marks: request.marks.map((mark) => indexOf(keys.mark(mark))),
      ttl: toLua(request.holdMs),
      owner: request.owner,
      how: request.lock,
      lock: locks[i] && indexOf(keys.loading(locks[i])),
      proposed: locks[i] && String(proposed[i]),
    })));
    let isSent = false;
    const [lastChange, ...replies] = await this.#feed.call((redis) => {
      isSent = true;
      return claimScript(redis, names, [fresh, json]);
    }).catch((error) => {
      // A command that we gave up on can still run, and others would then wait for a lock that nobody holds.
      if (isSent) this.#releaseLater(requests, locks);
      throw error;
    });
    const claims = replies.map(([tokens, holder, value], i): Claimed => ({
      tokens: tokens.map(toText) as string[],
      value: value ?? undefined,
      lock: locks[i] ? { name: locks[i], holder: toText(holder) } : undefined,
    }));
    const outdated = requests.flatMap(({ lock }, i) =>
      lock && lock !== "if mine" && String(claims[i].tokens) !== String(proposed[i]) ? [i] : []
    );
    if (outdated.length > 0 && proposals > 1) {
      const again = outdated.map((i) => ({ ...requests[i], seen: claims[i].tokens }));
      (await this.#claim(again, proposals - 1)).forEach((claim, i) => claims[outdated[i]] = claim);
    }
    if (locks.some(Boolean)) await this.#feed.catchUpTo(Number(lastChange));
    return claims;
  }

  #releaseLater(requests: readonly ClaimRequest[], locks: (string | undefined)[]): void {
    const { keys, link } = this.#parts;
    requests.forEach(({ owner, lock: how }, i) => {
      if (!how || how === "if mine") return;
      link.call((redis) => lockScript(redis, [keys.loading(locks[i]!)], [owner])).catch(ignore);
    });
  }

  async #commit(commits: readonly Commit[]): Promise<Verdict[]> {
    const { keys } = this.#parts;
    const [names, indexOf] = keyList(keys.lastChange, keys.changeGaps);
    const values: Uint8Array[] = [];
    const json = JSON.stringify(commits.map(({ key, marks, ifTokens, ifValue, lock, entry }) => ({
      key: indexOf(key),
      marks: marks.map((mark) => indexOf(keys.mark(mark))),
      ifTokens,
      ifValue,
      lock: lock && indexOf(keys.loading(lock.name)),
      owner: lock?.owner,
      outcome: lock?.outcome,
      outcomeKey: lock?.outcome && indexOf(keys.loading(outcomeOf(lock.name, lock.owner))),
      bytes: entry && 3 + values.push(entry.bytes),
      ttl: entry && toLua(entry.lifeMs),
      keyToken: entry?.keyToken,
      keyMark: entry?.keyToken && marks[KEY_MARK],
    })));
    const [held, announced] = await this.#feed.call(
      (redis) => commitScript(redis, names, [keys.changes, this.#feed.sender, json, ...values]),
      values.reduce((total, { length }) => total + length, 0),
    );
    if (announced) await this.#feed.announced(announced);
    return held.map((holds) => holds ? "held" : "changed");
  }
}

/** A script's KEYS, and the function that gives a key's index there, adding it if it is new. */
function keyList(...keys: string[]): [keys: string[], indexOf: (key: string) => number] {
  const indexes = new Map<string, number>();
  return [keys, (key) => indexes.get(key) ?? indexes.set(key, keys.push(key)).get(key)!];
}
