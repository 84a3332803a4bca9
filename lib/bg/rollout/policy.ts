import { checkOptions, refuse, refuseRange } from "../../base/check.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import type { Policy, ReaderCount } from "../record/rollout.ts";

/** How a new version reaches a dataset's readers. */
export interface RolloutOptions {
  /**
   * How many readers hold the version after each step, as a number or as a share such as `"25%"`.
   * After the last step it goes to all. Default `[1, "25%"]`.
   */
  steps?: readonly (number | string)[];
  /** How long each reader of a step has to hold the version and stay well. Default `"30s"`. */
  bake?: Duration;
  /** How many of the readers that were given the version may fail. A share is rounded down. Default `"1%"`. */
  tolerance?: number | string;
}

const MAX_STEPS = 20;

export function parsePolicy(given: boolean | RolloutOptions | undefined): Policy | undefined {
  if (given === undefined || given === false) return undefined;
  const options = given === true ? {} : given;
  checkOptions("rollout", options, ["steps", "bake", "tolerance"]);
  const { steps = [1, "25%"], bake = "30s", tolerance = "1%" } = options;
  const bakeMs = parseDuration("rollout.bake", bake);
  if (bakeMs === Infinity) refuseRange("rollout.bake", bake, "a time that ends");
  return { steps: parseSteps(steps), bakeMs, tolerance: parseTolerance(tolerance) };
}

/** How many readers that is, of `readers`. */
export function countOf(count: ReaderCount, readers: number, round: (n: number) => number): number {
  // Through whole numbers, so that 7% of 100 is not a hair over 7.
  return typeof count === "number"
    ? count
    : round(Math.round(1e6 * parseFloat(count)) * readers / 1e8);
}

function parseSteps(steps: unknown): ReaderCount[] {
  const expected = `a list of 1 to ${MAX_STEPS} steps, such as [1, "25%"]`;
  if (!Array.isArray(steps)) refuse("rollout.steps", steps, expected);
  if (steps.length === 0 || steps.length > MAX_STEPS) refuseRange("rollout.steps", steps, expected);
  const last = { number: 0, string: 0 };
  return Array.from(steps, (given, i) => {
    const option = `rollout.steps[${i}]`;
    const { count, amount } = parseCount(option, given);
    const kind = typeof count as keyof typeof last;
    if (last.string === 100) refuseRange(option, given, 'no step after "100%"');
    if (amount === 0) refuseRange(option, given, "at least one reader");
    if (amount <= last[kind]) {
      refuseRange(option, given, "more than the step before, whose readers it includes");
    }
    last[kind] = amount;
    return count;
  });
}

function parseTolerance(given: unknown): ReaderCount {
  const { count } = parseCount("rollout.tolerance", given);
  if (count === "100%") {
    refuseRange("rollout.tolerance", given, "less than all, or nothing could halt");
  }
  return count;
}

function parseCount(option: string, given: unknown): { count: ReaderCount; amount: number } {
  const expected = 'a whole number of readers, or a share such as "25%"';
  if (typeof given === "number") {
    if (!Number.isSafeInteger(given) || given < 0) refuseRange(option, given, expected);
    return { count: given, amount: given };
  }
  const share = typeof given === "string" && /^\s*(\d{1,3}(?:\.\d{1,6})?)\s*%\s*$/.exec(given);
  if (!share) refuse(option, given, expected);
  const amount = Number(share[1]);
  if (amount > 100) refuseRange(option, given, 'at most "100%"');
  return { count: `${amount}%`, amount };
}
