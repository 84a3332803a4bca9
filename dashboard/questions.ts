// What the page asks before an action that moves readers, and which change it previews.
import type { Detail, Row } from "../lib/http/dashboard/data.ts";
import { nameOf } from "./words.ts";

export interface Question {
  readonly title: string;
  readonly text?: string;
  /** The label of the button that goes ahead. Without it, there is only something to look at. */
  readonly confirm?: string;
  readonly asksReason?: boolean;
  /** Without `from`, the server takes the kept version before `to`. */
  readonly compare?: { from?: number; to: number };
}

const SERVED = ["kept", "serving", "pinned"];

/** Returns nothing for an action that needs no question. */
export function questionFor(
  action: string,
  version: number,
  dataset: Row,
  { history, fallback }: Detail,
): Question | undefined {
  const { name, rollout } = dataset;
  const served = dataset.version!;
  const named = (which: number): string => nameOf(which, history);
  const move = (from: number, to: number): Question["compare"] =>
    from === to ? undefined : { from, to };
  switch (action) {
    case "diff": {
      // A version that readers never kept is not what they went on from.
      const before = history.find((each) =>
        each.version < version && SERVED.includes(each.standing)
      );
      return { title: `Changes in ${name}`, compare: { from: before?.version, to: version } };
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
      const [title, confirm] = [`Unpin ${name}?`, "Yes, unpin"];
      if (standing === "halted" || standing === "withdrawn") {
        const text =
          "The latest version was stopped, so readers stay on the version that they hold. They move on when the source gives other content.";
        return { title, confirm, text };
      }
      const when = standing === "waiting" ? "step by step" : "at once";
      const text = `Readers move ${when} to the latest version, which is now that of ${
        named(version)
      }.`;
      return { title, confirm, text, compare: move(served, version) };
    }
    case "promote":
      return {
        title: `Promote the new version of ${name}?`,
        text: `Every reader moves to the version of ${named(version)} now, with no further trial.` +
          (rollout?.state === "halted" && rollout.version === version
            ? ` The reason for holding it back was: ${rollout.reason}`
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
        }. ${
          dataset.pinned
            ? "They stay there until you unpin."
            : "When the source gives other content, that goes out by itself."
        }`,
        confirm: "Yes, reject",
        asksReason: true,
        compare: move(version, back),
      };
    }
  }
}
