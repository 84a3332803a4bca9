// Numbers, times and versions as people read them.
import type { Version } from "../lib/http/dashboard/data.ts";

function scaled(number: number, units: [size: number, unit: string][]): string {
  const [size, unit] = units.find(([size]) => number >= size) ?? units.at(-1)!;
  return Number((number / size).toFixed(size > 1 && number < 10 * size ? 1 : 0)) + unit;
}

export const duration = (ms: number): string =>
  scaled(Math.max(0, ms), [[864e5, "d"], [36e5, "h"], [6e4, "m"], [1e3, "s"], [1, "ms"]]);

export const size = (bytes: number): string =>
  scaled(bytes, [[1e9, " GB"], [1e6, " MB"], [1e3, " kB"], [1, " B"]]);

export const counted = (count: number, noun: string): string =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

const TODAY = new Intl.DateTimeFormat([], { timeStyle: "long" });
const OTHER_DAY = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "long" });

export function time(at: number): string {
  return (new Date(at).toDateString() === new Date().toDateString() ? TODAY : OTHER_DAY).format(at);
}

/** By its time and its change. A version that is no longer kept has only its number, which is a time too. */
export function nameOf(version: number, history: Version[]): string {
  const at = history.findIndex((each) => each.version === version);
  return at === -1
    ? time(version)
    : `${time(history[at].publishedAt)}, ${changeOf(history[at], history[at + 1])}`;
}

export function fullNameOf(version: number, history: Version[]): string {
  return `${nameOf(version, history)} (${version})`;
}

/** Of a plain value, only the size is known without reading it. */
function changeOf(version: Version, before: Version | undefined): string {
  if (version.rows !== undefined) {
    const kinds = (["added", "changed", "removed"] as const).filter((kind) => version[kind]);
    return kinds.map((kind) => `${version[kind]!.toLocaleString("en")} ${kind}`).join(", ") ||
      "no rows";
  }
  const growth = before ? version.bytes - before.bytes : 0;
  if (growth === 0) return before ? "changed, same size" : size(version.bytes);
  return `${size(Math.abs(growth))} ${growth > 0 ? "larger" : "smaller"}`;
}
