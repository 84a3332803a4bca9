import type { Buffer } from "node:buffer";
import { NOW, script } from "../script.ts";

const IS_INTACT = `
local function isIntact(version, sha1)
  local bytes = redis.call("HGET", KEYS[1], "value:" .. version)
  return bytes and redis.sha1hex(bytes) == sha1
end`;

/** Deletes a key of the wrong type, which would otherwise fail every repair. */
export const CLAIM_KEY = `
local function claimKey(key, kind)
  local actual = redis.call("TYPE", key).ok
  if actual ~= kind and actual ~= "none" then redis.call("DEL", key) end
end`;

/**
 * KEYS: the dataset, any segments that must be whole, and the publishers if the commit has a mark.
 * ARGV: the rest of the commit as JSON, the expected record, the new record, then a version and its
 * bytes for each value to put.
 */
export const commitScript = script<[outcome: Buffer, record?: Buffer | null, unsent?: Buffer]>(
  `${IS_INTACT}${CLAIM_KEY}
local key, commit, expected, record = KEYS[1], cjson.decode(ARGV[1]), ARGV[2], ARGV[3]
local lastSegment = commit.mark and #KEYS - 1 or #KEYS
claimKey(key, "hash")
local current, owner = unpack(redis.call("HMGET", key, "record", "owner"))
if commit.owner and commit.owner ~= owner then return { "fenced" } end
if (current or "") ~= expected then return { "conflict", current } end
if commit.isAfterWipe and type(redis.pcall("ZSCORE", KEYS[#KEYS], commit.mark.publisher)) == "string" then
  return { "fenced" }
end
if commit.intact and not isIntact(commit.intact, commit.sha1) then return { "damaged" } end
for i = 2, lastSegment do
  if redis.pcall("HLEN", KEYS[i]) ~= commit.parts[i - 1] then return { "damaged" } end
end

-- Redis checks for free memory only at a script's first write, so that must be this one.
redis.call("HSET", key, "record", record, "owner", commit.claim or owner or "")
for i = 2, lastSegment do redis.call("PERSIST", KEYS[i]) end
for i = 4, #ARGV, 2 do redis.call("HSET", key, "value:" .. ARGV[i], ARGV[i + 1]) end
for _, field in ipairs(redis.call("HKEYS", key)) do
  local version = string.match(field, "^value:(.*)")
  if version and not commit.keep[version] then redis.call("HDEL", key, field) end
end

if commit.mark then
  local publishers, ttl = KEYS[#KEYS], commit.mark.ttlMs
  claimKey(publishers, "zset")
  local added = redis.call("ZADD", publishers, commit.now + ttl, commit.mark.publisher)
  if added == 1 then redis.call("ZREMRANGEBYSCORE", publishers, "-inf", commit.now) end
  redis.call("PEXPIRE", publishers, ttl)
end

if commit.channel then
  local bytes = commit.carry and redis.call("HGET", key, "value:" .. commit.carry)
  local message = bytes and record .. "\\n" .. commit.carry .. "\\n" .. bytes or record
  -- Some servers let a script publish only to a channel in the slot of its keys.
  if type(redis.pcall("PUBLISH", commit.channel, message)) ~= "number" then return { "done", false, message } end
end
return { "done" }`,
);

/** KEYS: the dataset, its publishers. ARGV: a publisher. */
export const readMarkedScript = script<[record: Buffer | null, mark: Buffer | null]>(`
local record, mark = redis.pcall("HGET", KEYS[1], "record"), redis.pcall("ZSCORE", KEYS[2], ARGV[1])
if type(record) == "table" then return record end
return { record, type(mark) ~= "table" and mark }`);

/** KEYS: the dataset. ARGV: a version and its SHA-1 for each value. */
export const verifyScript = script<Buffer[]>(`${IS_INTACT}
local damaged = {}
for i = 1, #ARGV, 2 do
  if not isIntact(ARGV[i], ARGV[i + 1]) then table.insert(damaged, ARGV[i]) end
end
return damaged`);

/** KEYS: the writers. ARGV: a writer, its time to live. */
export const checkInScript = script<Buffer[]>(`${CLAIM_KEY}${NOW}
claimKey(KEYS[1], "zset")
redis.call("ZREMRANGEBYSCORE", KEYS[1], "-inf", now)
redis.call("ZADD", KEYS[1], now + ARGV[2], ARGV[1])
-- Long enough for the plain ZADDs that renew it until the next call.
if redis.call("PTTL", KEYS[1]) < 3 * ARGV[2] then redis.call("PEXPIRE", KEYS[1], 6 * ARGV[2]) end
return redis.call("ZRANGE", KEYS[1], 0, -1)`);

/**
 * KEYS: the readers, their notes. ARGV: the time to live, and for each key the member to take out and
 * the one to put in, and then how much longer an expired note is kept.
 * A replica's refusal is caught here, since as an error it would reset every connection.
 */
export const reportReaderScript = script<number>(`${NOW}
for i, key in ipairs(KEYS) do
  local before, after = ARGV[2 * i], ARGV[2 * i + 1]
  local keptMs = i == 2 and ARGV[6] or 0
  if before ~= after and type(redis.pcall("ZREM", key, before)) == "table" then return 0 end
  if after ~= "" then
    local added = redis.pcall("ZADD", key, now + ARGV[1], after)
    if type(added) == "table" then return 0 end
    if added == 1 then redis.call("ZREMRANGEBYSCORE", key, "-inf", now - keptMs) end
    redis.call("PEXPIRE", key, ARGV[1] + keptMs)
  end
end
return 1`);

/** KEYS: the index. ARGV: the ids. */
export const indexScript = script<null>(`${CLAIM_KEY}
claimKey(KEYS[1], "zset")
for _, id in ipairs(ARGV) do redis.call("ZADD", KEYS[1], 0, id) end`);

/** KEYS: the dataset, its writers. */
export const removeScript = script<number>(`${NOW}
if redis.call("ZCOUNT", KEYS[2], now, "+inf") > 0 then return 0 end
redis.call("UNLINK", unpack(KEYS))
return 1`);
