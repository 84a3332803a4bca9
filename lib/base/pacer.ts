import { setImmediate } from "./platform.ts";

const SLICE_MS = 3;
const MAX_SLICE_MS = 25;
/**
 * While a task is ready to run, Deno looks at its sockets only in every 61st turn. With one turn
 * for each pause, timers would fire on time but a request would wait for 61 slices.
 */
const TURNS_PER_PAUSE = "Deno" in globalThis ? 64 : 1;

/** Ends early once other work has had as long as a slice. */
function takeTurns(): Promise<void> {
  return new Promise((resolve) => {
    let [turns, deadline] = [0, Infinity];
    setImmediate(function turn() {
      // Counted from the first turn, which comes after the slices of all tasks.
      if (turns === 0) deadline = performance.now() + SLICE_MS;
      if (++turns < TURNS_PER_PAUSE && performance.now() < deadline) return void setImmediate(turn);
      resolve();
    });
  });
}

/**
 * How long a task may work after a pause. With a fixed slice, a load in a process whose turns take
 * 100 ms would get 3% of the time. So the paused tasks share a quarter of the pause among them.
 */
export function sliceAfter(pauseMs: number, tasks: number): number {
  return Math.min(Math.max(SLICE_MS, pauseMs / 4 / tasks), MAX_SLICE_MS);
}

let pausedTasks = 0;

/** Cuts long work into slices, between which the event loop serves requests. */
export class Pacer {
  #sliceEnd = performance.now() + SLICE_MS;
  #steps = 0;

  get isDue(): boolean {
    return performance.now() > this.#sliceEnd;
  }

  /** Counts one step over that many bytes, and says whether to pause. It reads the clock only now and then. */
  step(bytes = 0): boolean {
    if ((this.#steps += 1 + (bytes >> 10)) < 32) return false;
    this.#steps = 0;
    return this.isDue;
  }

  async pause(): Promise<void> {
    const [start, tasksBefore] = [performance.now(), ++pausedTasks];
    await takeTurns();
    const [now, tasks] = [performance.now(), Math.max(tasksBefore, pausedTasks--)];
    this.#sliceEnd = now + sliceAfter(now - start, tasks);
  }
}
