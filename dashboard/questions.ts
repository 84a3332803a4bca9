// What the page asks before an action that moves readers, and which change it previews.
import type { Detail, Row } from "../lib/http/dashboard/data.ts";
import { fullNameOf } from "./words.ts";

export interface Question {
  readonly title: string;
  readonly text?: string;
  /** The label of the button that goes ahead. Without it, there is only something to look at. */
  readonly confirm?: string;
  readonly asksReason?: boolean;
  /** Without `from`, the server takes the kept version before `to`. */
  readonly compare?: { from?: number; to: number };
}

/** Returns nothing for an action that needs no question. */
export function questionFor(
  action: string,
  version: number,
  dataset: Row,
  { history, fallback }: Detail,
): Question | undefined {
  const { name, rollout } = dataset;
  const served = dataset.version!;
  const named = (which: number): string => fullNameOf(which, history);
  const move = (from: number, to: number): Question["compare"] =>
    from === to ? undefined : { from, to };
  switch (action) {
    case "diff": {
      const isOnTrial = version === rollout?.version && version !== served;
      return {
        title: `Changes in ${name}`,
        compare: { from: isOnTrial ? served : undefined, to: version },
      };
    }
    case "pin":
      return {
        title: `${version < served ? "Roll back" : "Pin"} ${name}?`,
        text: `Every reader moves to the version of ${
          named(version)
        }, and stays there until you unpin.`,
        confirm: version < served ? "Yes, roll back" : "Yes, pin",
        compare: move(served, version),
      };
    case "unpin": {
      const { standing } = history[0];
      const effect = standing === "waiting"
        ? "It rolls out step by step first."
        : ["halted", "withdrawn"].includes(standing)
        ? "It stays held back, since it was stopped."
        : "They move to it at once.";
      return {
        title: `Unpin ${name}?`,
        text: `Readers follow the latest version again, which is that of ${
          named(version)
        }. ${effect}`,
        confirm: "Yes, unpin",
        compare: move(served, version),
      };
    }
    case "promote":
      return {
        title: `Promote the new version of ${name}?`,
        text: `Every reader moves to the version of ${named(version)} now, with no further trial.` +
          (rollout?.state === "halted" && rollout.version === version
            ? ` It was stopped: ${rollout.reason}`
            : ""),
        confirm: "Yes, promote",
        compare: move(served, version),
      };
    case "reject": {
      const back = version === served ? fallback! : served;
      return {
        title: `Reject this version of ${name}?`,
        text: `Readers that hold the version of ${named(version)} go back to that of ${
          named(back)
        }. The next different content goes out by itself.`,
        confirm: "Yes, reject",
        asksReason: true,
        compare: move(version, back),
      };
    }
  }
}
