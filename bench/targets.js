const PEERS = ["bentocache", "cache-manager", "cachified", "async-cache-dedupe"];

const memoryHit = [{ of: ["lru-cache"], atMost: 1.25 }, { of: ["bentocache"] }];

/** A limit that is a figure, and not a peer. */
const under = (bound) => ({ of: [bound], atMost: 1, isBound: true });

const ofPlain = (atMost) => ({ of: ["a plain table"], atMost });
const PACKED = {
  "reader's memory": ofPlain(1 / 5),
  "reader's memory after 10,000 changes": ofPlain(1 / 3),
  "first load from Redis": ofPlain(1 / 5),
  "first load from a snapshot": ofPlain(1 / 5),
  "a random get": { of: ["SQLite"], atMost: 1 },
  "reader's longest stall in the first load": ofPlain(1),
  "reader's longest stall through 10,000 changes": ofPlain(1),
  "1% changed, bytes": ofPlain(1.05),
  "1% changed, reader's time": ofPlain(2),
  "writer's first load": ofPlain(2),
  "writer's peak memory": ofPlain(1 / 2),
};

/** Our figure as a ratio to that of the best of some others, by the name of the work. */
export const TARGETS = {
  "mirror.get()": [{ of: ["Map.get"], atMost: 1.5 }],
  "Cache hit, number": memoryHit,
  "Cache hit, string": memoryHit,
  "Cache hit, object": [{ of: PEERS, atMost: 0.5 }],
  "Redis hit, 100 at once": [{ of: PEERS, atLeast: 1 }],
  "Redis hit, 1 at once": [{ of: ["0.2.0"], atLeast: 1 }, { of: PEERS }, { of: ["a bare MGET"] }],
  "1 KB to another process": [{ of: ["bentocache"], atMost: 1 }, {
    of: ["raw PUBLISH"],
    atMost: 2,
  }],
  "Encoding 1 MB": [{ of: ["JSON.stringify"], atMost: 2 }],
  "Redis traffic of an unchanged 1 MB load": [{ of: ["a changed load"] }],
  "Heap per entry": [{ of: ["bentocache"], atMost: 1 }],
  "Heap per entry, once hit": [{ of: ["bentocache"], atMost: 1 }],
  "Import for a reader": [{ of: ["0.2.0"], atMost: 1 }, { of: ["ioredis alone"] }],
  "Import for a reader, installed from a git URL": [{ of: ["0.2.0"], atMost: 1 }],

  "Reader's longest stall, flat JSON": [{ of: ["a parse"], atMost: 0.25 }],
  "Reader's longest stall, nested JSON": [{ of: ["a parse"], atMost: 0.25 }],
  "Reader's longest stall, rows with Dates": [{ of: ["a parse"], atMost: 0.5 }],
  "Reader's longest stall, rows in a Map": [{ of: ["a parse"], atMost: 0.5 }],
  "Reader's total time, flat JSON": [{ of: ["0.1.0"], atMost: 1 }],
  "Encoding rows with Dates": [{ of: ["JSON.stringify"], atMost: 2.5 }],
  "Encoding plain rows beside one Date": [{ of: ["the rows alone"], atMost: 1.5 }],
  "Encoding plain rows in a Map": [{ of: ["the rows alone"], atMost: 1.5 }],
  "Table, first load: reader's longest stall": [{ of: ["a parse"], atMost: 0.25 }],
  "Table, 1% changed: bytes per reader": [{ of: ["a first load"], atMost: 0.03 }],
  "Table, 1% changed: reader's time": [{ of: ["a parse"], atMost: 0.05 }],
  "Table, reloading all rows: writer's longest stall": [{ of: ["a parse"], atMost: 0.25 }],
  "Table, reloading all rows: writer's time": [{ of: ["JSON.stringify"], atMost: 5 }],
  "One row to another process": [{ of: ["a 1 KB dataset"], atMost: 3 }],
  "One row to another process, 10× the rows": [{ of: ["a 1 KB dataset"], atMost: 3 }],
  "table.get()": [{ of: ["Map.get"], atMost: 2 }],
  "Table: reader's heap": [{ of: ["a Map"], atMost: 1.3 }],
  "10× the rows: first load": [{ of: ["1× the rows"], atMost: 10 }],
  "10× the rows: reader's heap": [{ of: ["1× the rows"], atMost: 10 }],
  "10× the rows: reloading all rows": [{ of: ["1× the rows"], atMost: 10 }],
  "10× the rows: longest Redis command": [{ of: ["1× the rows"] }],
  "Busy table, 80 ms away: time until ready": [{ of: ["the table at rest"], atMost: 2 }],
  "Busy table, 80 ms away: p99 lag": [{ of: ["a round trip"], atMost: 5 }],
  "Busy table, 20,000 changes: snapshot files": [{ of: ["after 10,000 changes"], atMost: 1.25 }],
  "Busy table, 20,000 changes: Redis's memory": [{ of: ["after 10,000 changes"], atMost: 1.25 }],
  "Compaction of a million rows: writer's longest stall": [{ of: ["a parse"], atMost: 0.1 }],
  "Compaction of a million rows: reader's longest stall": [{ of: ["a parse"], atMost: 0.1 }],
  "Compaction of a million rows: slowest one-row publish": [{
    of: ["writing all rows"],
    atMost: 0.1,
  }],
  "Removing 100,000 of a million rows that share an index value": [{ of: ["no index"], atMost: 3 }],
  "Sorted index: memory": [{ of: ["the table"], atMost: 0.25 }],
  "Sorted index: the range that holds an IP address": [{ of: ["a binary search"], atMost: 3 }, {
    of: ["SQLite"],
    atMost: 1,
  }],
  "Sorted index: a page of 20 at any offset": [{ of: ["a table a tenth the size"], atMost: 2 }, {
    of: ["SQLite"],
    atMost: 1,
  }],
  "Sorted index: building": [{ of: ["Array.sort"], atMost: 2 }],
  "One changed row, in a reader with two sorted indexes": [{ of: ["no index"], atMost: 2 }],
  "One changed row, through a derived table": [{ of: ["a table a tenth the size"], atMost: 1.5 }],
  ...Object.fromEntries(
    ["cities", "asn", "10× cities"].flatMap((source) =>
      Object.entries(PACKED).map(([work, target]) => [`Packed, ${source}: ${work}`, [target]])
    ),
  ),
  "The client with tables, minified and gzipped": [under("25 kB")],
  "The client with all that it loads lazily": [under("45 kB")],
  "One changed row, until a client has it": [{ of: ["a mirror on Redis"], atMost: 3 }],
  "5,000 clients: Redis's connections": [{ of: ["10 clients"], atMost: 1 }],
  "5,000 clients: Redis's traffic": [{ of: ["10 clients"], atMost: 1.1 }],
  "1,000 clients behind nginx: what the feed sends of a new 1 MB value": [{
    of: ["the value"],
    atMost: 1.5,
  }],
  "Gzipped CSV: from a URL to typed rows": [{ of: ["papaparse"], atMost: 2 }],
  "Gzipped CSV: longest stall": [{ of: ["a parse"], atMost: 0.25 }],
  "Gzipped CSV, 10× the size: memory for reading": [{ of: ["1× the size"], atMost: 1.2 }],
  "Roll-out: one step": [under("bake + 2 s")],
  "Roll-out: from a rejection to the halt": [under("1 s")],
  "Roll-out: from a death to the halt": [under("bake + lease")],
  "Roll-out to 1,000 readers: Redis's CPU": [{ of: ["no roll-out"], atMost: 2 }],
  "Roll-out to 1,000 readers: growth of the metadata in Redis": [under("1 kB")],
  "HTTP p99 while data changes": [{ of: ["poll and parse"] }, { of: ["plain dataset"] }],
};

export function judge({ unit, results }, { of, atMost = Infinity, atLeast = 0 }) {
  const sign = unit === "/s" ? -1 : 1;
  const [peer] = of.toSorted((a, b) => sign * (results[a].median - results[b].median));
  const ratio = results.lastgood.median / results[peer].median;
  return { peer, ratio, met: ratio <= atMost && ratio >= atLeast };
}
