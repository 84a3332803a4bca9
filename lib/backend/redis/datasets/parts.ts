import type { Buffer } from "node:buffer";
import type { PartStore } from "../../dataset_store.ts";
import type { Link } from "../connection/link.ts";
import type { Keys } from "../keys.ts";
import { type Script, script } from "../script.ts";
import { CLAIM_KEY } from "./scripts.ts";

/** KEYS: the list of segments, the segment. ARGV: the segment's id, an index, the part. */
const putScript = script<number>(`${CLAIM_KEY}
claimKey(KEYS[1], "set")
claimKey(KEYS[2], "hash")
redis.call("HSET", KEYS[2], ARGV[2], ARGV[3])
redis.call("PERSIST", KEYS[2])
return redis.call("SADD", KEYS[1], ARGV[1])`);

/** KEYS: the segment. ARGV: an index. */
const checksumScript = script<Buffer | null>(`
local part = redis.pcall("HGET", KEYS[1], ARGV[1])
return type(part) == "string" and redis.sha1hex(part)`);

/** KEYS: segments. */
const countScript = script<number[]>(`
local counts = {}
for i, key in ipairs(KEYS) do counts[i] = tonumber(redis.pcall("HLEN", key)) or 0 end
return counts`);

/** KEYS: the list of segments, then segments. ARGV: their ids. */
const dropScript = script<number>(`
redis.call("UNLINK", unpack(KEYS, 2))
return redis.call("SREM", KEYS[1], unpack(ARGV))`);

/** A retired segment lives for as long as it takes to download at 20 kB/s, within these bounds. */
const RETIRED = { minMs: 2000, maxMs: 60_000, bytesPerMs: 20 };

/** KEYS: the list of segments, then segments. ARGV: their ids. All parts but the last are of like size. */
const retireScript = script<number[]>(`
local sizes = {}
for i, id in ipairs(ARGV) do
  local key = KEYS[i + 1]
  local parts = tonumber(redis.pcall("HLEN", key)) or 0
  sizes[i] = parts * math.max(1, tonumber(redis.pcall("HSTRLEN", key, "0")) or 0)
  if parts == 0 then
    redis.call("UNLINK", key)
    redis.call("SREM", KEYS[1], id)
  elseif redis.call("PTTL", key) == -1 then
    local ms = ${RETIRED.minMs} + math.floor(sizes[i] / ${RETIRED.bytesPerMs})
    redis.call("PEXPIRE", key, math.min(ms, ${RETIRED.maxMs}))
  end
end
return sizes`);

const SEGMENTS_PER_CALL = 100;

/** Each segment is a hash of its own, so that Redis can count or free it without going through it. */
export class RedisParts implements PartStore {
  readonly #link: Link;
  readonly #keys: Keys;

  constructor(link: Link, keys: Keys) {
    this.#link = link;
    this.#keys = keys;
  }

  async put(id: string, segment: string, index: number, part: Uint8Array): Promise<void> {
    const keys = [this.#keys.segments(id), this.#keys.segment(id, segment)];
    await this.#link.call((redis) => putScript(redis, keys, [segment, index, part]), part.length);
  }

  async get(
    id: string,
    segment: string,
    index: number,
  ): Promise<Uint8Array | undefined> {
    const key = this.#keys.segment(id, segment);
    return await this.#link.call((redis) => redis.hgetBuffer(key, String(index))) ??
      undefined;
  }

  async checksum(id: string, segment: string, index: number): Promise<string | undefined> {
    const keys = [this.#keys.segment(id, segment)];
    return (await this.#link.call((redis) => checksumScript(redis, keys, [index])))?.toString();
  }

  count(id: string, segments: readonly string[]): Promise<number[]> {
    const keys = segments.map((segment) => this.#keys.segment(id, segment));
    return this.#link.call((redis) => countScript(redis, keys, []));
  }

  list(id: string): Promise<string[]> {
    return this.#link.call((redis) => redis.smembers(this.#keys.segments(id)));
  }

  async retire(id: string, segments: readonly string[]): Promise<number[]> {
    return (await this.#inBatches(retireScript, id, segments)).flat();
  }

  async drop(id: string, segments: readonly string[]): Promise<void> {
    await this.#inBatches(dropScript, id, segments);
  }

  async #inBatches<Reply>(
    run: Script<Reply>,
    id: string,
    segments: readonly string[],
  ): Promise<Reply[]> {
    const replies: Reply[] = [];
    for (let i = 0; i < segments.length; i += SEGMENTS_PER_CALL) {
      const some = segments.slice(i, i + SEGMENTS_PER_CALL);
      const keys = [
        this.#keys.segments(id),
        ...some.map((segment) => this.#keys.segment(id, segment)),
      ];
      replies.push(await this.#link.call((redis) => run(redis, keys, some)));
    }
    return replies;
  }
}
