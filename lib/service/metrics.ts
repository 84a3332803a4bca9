import type { DatasetStats } from "../bg/stats.ts";
import type { CacheStats } from "../cache/stats.ts";
import type { Latency } from "../observe/latency.ts";
import type { ServiceStats } from "./service.ts";
import { hasCode } from "../base/errors.ts";

export type Labels = Record<string, string>;

/** One number that Prometheus and OpenTelemetry both get. */
export interface Metric {
  readonly name: string;
  readonly kind: "counter" | "gauge";
  readonly unit?: "seconds" | "bytes";
  readonly help: string;
  read(stats: ServiceStats): [Labels, number][];
}

export interface LatencyMetric {
  readonly name: string;
  readonly help: string;
  read(stats: ServiceStats): [Labels, Latency][];
}

export function datasetLabels(name: Pick<DatasetStats, "key" | "schemaVersion">): Labels {
  const { key, schemaVersion } = name;
  return { dataset: key, ...schemaVersion && { schema_version: schemaVersion } };
}

/** A reading of one source: a number, none, or a number for each value of one more label. */
type Reading = number | undefined | [label: string, Record<string, number>];

function samples(labels: Labels, reading: Reading): [Labels, number][] {
  if (typeof reading !== "object") return reading === undefined ? [] : [[labels, reading]];
  return Object.entries(reading[1]).map(([value, n]) => [{ ...labels, [reading[0]]: value }, n]);
}

/** Several caches may have one name, and a series must not appear twice. */
function merged<T>(all: [Labels, T][], merge: (a: T, b: T) => T): [Labels, T][] {
  const series = new Map<string, [Labels, T]>();
  for (const [labels, value] of all) {
    const id = JSON.stringify(labels);
    series.set(id, [labels, series.has(id) ? merge(series.get(id)![1], value) : value]);
  }
  return [...series.values()];
}

function dataset(
  name: string,
  kind: Metric["kind"],
  help: string,
  read: (stats: DatasetStats) => Reading,
  unit?: Metric["unit"],
): Metric {
  const all: Metric["read"] = ({ datasets }) =>
    datasets.flatMap((each) => samples(datasetLabels(each), read(each)));
  return { name: `dataset.${name}`, kind, help, unit, read: all };
}

function cache(
  name: string,
  kind: Metric["kind"],
  help: string,
  read: (stats: CacheStats) => Reading,
  unit?: Metric["unit"],
): Metric {
  const all: Metric["read"] = ({ caches }) =>
    merged(caches.flatMap((each) => samples({ cache: each.name }, read(each))), (a, b) => a + b);
  return { name: `cache.${name}`, kind, help, unit, read: all };
}

function cacheLatency(name: string, help: string, field: `${"load" | "store"}Latency`) {
  const read: LatencyMetric["read"] = ({ caches }) =>
    merged(caches.map((each) => [{ cache: each.name }, each[field]]), (a, b) => ({
      count: a.count + b.count,
      totalMs: a.totalMs + b.totalMs,
      p50: Math.max(a.p50, b.p50),
      p95: Math.max(a.p95, b.p95),
      p99: Math.max(a.p99, b.p99),
    }));
  return { name: `cache.${name}`, help, read };
}

export const METRICS: readonly Metric[] = [
  {
    name: "redis.up",
    kind: "gauge",
    help: "Whether Redis is connected.",
    read: ({ redis }) => samples({}, redis && Number(redis === "up")),
  },
  dataset("has_value", "gauge", "Whether there is a value.", (d) => Number(d.state !== "empty")),
  dataset("stale", "gauge", "Whether the value is stale.", (d) => Number(d.state === "stale")),
  dataset(
    "pinned",
    "gauge",
    "Whether a mirror here is rolled back.",
    (d) => Number(d.mirrors.some(({ pinned }) => pinned)),
  ),
  dataset(
    "refused",
    "gauge",
    "Whether a mirror here has refused the latest value that it was given.",
    (d) =>
      Number(
        d.mirrors.some(({ error }) =>
          hasCode(error, "REJECTED", "UNSUPPORTED", "DAMAGED", "TOO_LARGE")
        ),
      ),
  ),
  dataset(
    "rollout_running",
    "gauge",
    "Whether a roll-out is running.",
    (d) => Number(d.rollout?.state === "running"),
  ),
  dataset(
    "rollout_halted",
    "gauge",
    "Whether a version has halted or was rejected, and is held back.",
    (d) => Number(d.rollout?.state === "halted"),
  ),
  dataset(
    "rollout_stuck",
    "gauge",
    "Whether no process is left to move a roll-out on.",
    (d) => Number(d.rollout?.state === "running" && !!d.rollout.reason),
  ),
  dataset(
    "age",
    "gauge",
    "Time since a load confirmed the value.",
    (d) => d.ageMs && d.ageMs / 1000,
    "seconds",
  ),
  dataset(
    "loads",
    "counter",
    "Loads in this process.",
    (d) => d.writing ? ["result", { success: d.successes, failure: d.failures }] : undefined,
  ),
  cache("hits", "counter", "Calls answered with a fresh entry.", (c) => c.hits),
  cache("stale_hits", "counter", "Calls answered with a stale entry.", (c) => c.staleHits),
  cache("misses", "counter", "Calls that waited for a load.", (c) => c.misses),
  cache("sets", "counter", "Entries stored.", (c) => c.sets),
  cache("deletes", "counter", "Invalidations by key, and clears.", (c) => c.deletes),
  cache("evictions", "counter", "Entries that left memory to make room.", (c) => c.evictions),
  cache("errors", "counter", "Errors by operation.", (c) => ["operation", c.errors]),
  cache("entries", "gauge", "Entries in memory.", (c) => c.entries),
  cache("size", "gauge", "Size of the entries in memory.", (c) => c.bytes, "bytes"),
  ...(["hits", "misses"] as const).map((result) =>
    cache(`tier_${result}`, "counter", `Look-ups in each tier that were ${result}.`, (c) => [
      "tier",
      { memory: c.tiers.memory[result], shared: c.tiers.shared[result] },
    ])
  ),
  {
    name: "limit.requests",
    kind: "counter",
    help: "Calls that a rate limiter allowed or refused.",
    read: ({ limits }) =>
      limits.flatMap(({ name, ...results }) => samples({ limit: name }, ["result", results])),
  },
];

export const LATENCIES: readonly LatencyMetric[] = [
  {
    name: "dataset.load_duration",
    help: "Duration of loads in this process.",
    read: ({ datasets }) =>
      datasets.filter((d) => d.writing).map((d) => [datasetLabels(d), d.loadLatency]),
  },
  cacheLatency("load_duration", "Duration of loads.", "loadLatency"),
  cacheLatency("store_duration", "Duration of calls to the shared tier.", "storeLatency"),
];

/** Labels and seconds for each percentile. None before the first sample. */
export function quantilesOf(labels: Labels, { count, p50, p95, p99 }: Latency): [Labels, number][] {
  const quantiles = { "0.5": p50 / 1000, "0.95": p95 / 1000, "0.99": p99 / 1000 };
  return count === 0 ? [] : samples(labels, ["quantile", quantiles]);
}
