// Asks a question in the page, with a preview that can scroll.
import type { ChangeKind, Changes, Detail } from "../lib/http/dashboard/data.ts";
import { byId, type Child, h, patch } from "./dom.ts";
import type { Question } from "./questions.ts";
import { ask } from "./server.ts";
import { fullNameOf } from "./words.ts";

const KINDS: ChangeKind[] = ["added", "removed", "changed"];

/** Resolves to the answer, or to nothing if the operator closes the dialog. */
export function askQuestion(
  question: Question,
  detail: Detail,
  showValues: boolean,
): Promise<{ reason?: string } | undefined> {
  const { title, text, confirm, asksReason, compare } = question;
  const dialog = byId<HTMLDialogElement>("dialog");
  const closed = new AbortController();
  const preview = h("div", {
    class: "preview",
    tabindex: 0,
    role: "region",
    "aria-label": "What changes",
  });
  const reason = h("input", { maxlength: 300 }) as HTMLInputElement;
  const [cancel, yes] = [
    h("button", { autofocus: "" }, confirm ? "Cancel" : "Close"),
    h("button", { class: "primary" }, confirm),
  ];
  dialog.replaceChildren(h(
    "div",
    {},
    h("h2", { id: "question" }, title),
    text && h("p", {}, text),
    compare &&
      (showValues
        ? preview
        : h("small", {}, "To see here what would change, start the dashboard with showValues.")),
    asksReason && h("label", {}, "Reason (optional) ", reason),
    h("div", { class: "actions" }, cancel, confirm && yes),
  ));
  dialog.returnValue = "";
  cancel.addEventListener("click", () => dialog.close());
  // The second click of a double click on the button that opened the dialog may land here.
  yes.addEventListener("click", (event) => (event as MouseEvent).detail > 1 || dialog.close("yes"));
  reason.addEventListener(
    "keydown",
    (event) => event.key === "Enter" && (event.preventDefault(), dialog.close("yes")),
  );
  dialog.showModal();
  if (compare && showValues) showChanges(preview, compare, detail, closed.signal);
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => {
      closed.abort();
      dialog.replaceChildren();
      resolve(dialog.returnValue === "yes" ? { reason: reason.value || undefined } : undefined);
    }, { once: true })
  );
}

function showChanges(
  into: Element,
  compare: NonNullable<Question["compare"]>,
  { id, history }: Detail,
  signal: AbortSignal,
): void {
  let changes: Changes | undefined;
  let [isLoading, failure] = [false, ""];

  async function load(kind?: ChangeKind): Promise<void> {
    if (isLoading) return;
    [isLoading, failure] = [true, ""];
    draw();
    try {
      const { from, to } = changes ?? compare;
      const offset = kind && changes!.kinds[kind].length;
      const page = await ask<Changes>("GET", { data: "", diff: id, from, to, offset }, signal);
      if (kind) changes!.kinds[kind].push(...page.kinds[kind]);
      else changes = page;
    } catch (error) {
      failure = `Cannot show the changes. ${(error as Error).message}`;
    }
    isLoading = false;
    const hadFocus = into.contains(document.activeElement);
    draw();
    if (hadFocus && !into.contains(document.activeElement)) {
      (into as HTMLElement).focus({ preventScroll: true });
    }
  }

  function section(kind: ChangeKind): Child {
    const [count, lines] = [changes!.counts[kind], changes!.kinds[kind]];
    const more = count > lines.length &&
      h(
        "button",
        { "data-kind": kind, "aria-disabled": isLoading },
        `Show more (${count - lines.length} left)`,
      );
    return count > 0 &&
      h(
        "section",
        { "data-id": kind },
        h("h3", {}, `${count} ${kind}`),
        h("pre", {}, lines.join("\n")),
        more,
      );
  }

  function draw(): void {
    const { from, to, hasGap, lines } = changes ?? {};
    patch(into, [
      changes && [
        h(
          "p",
          { "data-id": "compared" },
          `The version of ${fullNameOf(to!, history)}, compared with that of ${
            fullNameOf(from!, history)
          }: ${lines![0]}.`,
        ),
        hasGap &&
        h(
          "p",
          { class: "remark", "data-id": "gap" },
          "Versions between these two may no longer be kept. Their changes are included here.",
        ),
        KINDS.map(section),
      ],
      h(
        "p",
        { role: "status", "data-id": "status", class: failure && "error" },
        isLoading ? "Comparing…" : failure,
      ),
    ]);
  }

  into.addEventListener("click", ({ target }) => {
    const { kind } = (target as HTMLElement).dataset;
    if (kind) load(kind as ChangeKind);
  });
  load();
}
