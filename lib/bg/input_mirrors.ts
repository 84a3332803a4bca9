import { Multimap } from "../base/multimap.ts";
import { ignore } from "../base/wait.ts";
import { isSameDefinition } from "./dataset.ts";
import { kindOf } from "./kind.ts";
import type { MirrorContext } from "./read/context.ts";
import { Follower } from "./read/follower.ts";
import { parseReadOptions } from "./read/options.ts";
import type { InputMirror } from "./write/loader/inputs.ts";

interface Shared {
  readonly context: MirrorContext;
  readonly follower: Follower<unknown>;
  readonly listeners: Set<() => void>;
}

/**
 * The mirrors that a service's derived datasets read their inputs from. Writers that name the same
 * table share one copy of it. They are not among the service's own mirrors, so a worker is ready
 * and healthy without them.
 */
export class InputMirrors {
  readonly #open = new Multimap<string, Shared>();

  /** `moved` is called whenever the input may have changed. */
  open(context: MirrorContext, moved: () => void): InputMirror {
    const { id, dataset } = context;
    // A plain value may hold a Map or a Date, which one loader could change under another's hands.
    const shared =
      [...this.#open.get(id)].find((each) =>
        kindOf(dataset).hasSegments && isSameDefinition(each.context.dataset, dataset)
      ) ?? this.#start(context);
    const { follower, listeners } = shared;
    const listener = (): void => moved();
    listeners.add(listener);
    return {
      id,
      get state() {
        return follower.asInput;
      },
      pull: follower.pull,
      close: () => {
        if (!listeners.delete(listener) || listeners.size > 0) return;
        this.#open.delete(id, shared);
        follower.close();
      },
    };
  }

  #start(context: MirrorContext): Shared {
    const follower = new Follower(context, parseReadOptions({ canary: false }), {
      changed: ignore,
      replaced: ignore,
    });
    const shared = { context, follower, listeners: new Set<() => void>() };
    follower.onProgress(() => shared.listeners.forEach((listener) => listener()));
    this.#open.add(context.id, shared);
    return shared;
  }
}
