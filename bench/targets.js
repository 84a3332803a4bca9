const PEERS = ["bentocache", "cache-manager", "cachified", "async-cache-dedupe"];

const memoryHit = [{ of: ["lru-cache"], atMost: 1.25 }, { of: ["bentocache"], atMost: 0.1 }];

/** Our figure as a ratio to that of the best of some others, by the name of the work. */
export const TARGETS = {
  "mirror.get()": [{ of: ["Map.get"], atMost: 1.5 }],
  "Cache hit, number": memoryHit,
  "Cache hit, string": memoryHit,
  "Cache hit, object": [{ of: PEERS, atMost: 0.5 }],
  "Redis hit, 100 at once": [{ of: PEERS, atLeast: 1 }],
  "Redis hit, 1 at once": [{ of: PEERS, atLeast: 0.9 }],
  "1 KB to another process": [{ of: ["bentocache"], atMost: 1 }, {
    of: ["raw PUBLISH"],
    atMost: 2,
  }],
  "Encoding 1 MB": [{ of: ["JSON.stringify"], atMost: 2 }],
  "Redis traffic of a 1 MB load": [{ of: ["a changed load"] }],
  "Heap per entry": [{ of: ["bentocache"], atMost: 1 }],
  "Heap per entry, once hit": [{ of: ["bentocache"], atMost: 1 }],
  "Import for a reader": [{ of: ["ioredis alone"], atMost: 1.3 }],
};

export function judge({ unit, results }, { of, atMost = Infinity, atLeast = 0 }) {
  const sign = unit === "/s" ? -1 : 1;
  const [peer] = of.toSorted((a, b) => sign * (results[a].median - results[b].median));
  const ratio = results.lastgood.median / results[peer].median;
  return { peer, ratio, met: ratio <= atMost && ratio >= atLeast };
}
