import type { Clock } from "../base/clock.ts";
import { toError } from "../base/errors.ts";
import { loadModule } from "../base/lazy.ts";
import { once } from "../base/wait.ts";
import type { Feed } from "../bg/feed.ts";
import type { SnapshotStore } from "../bg/read/context.ts";
import type { Reporter } from "../observe/reporter.ts";
import type { Store } from "../stores/store.ts";
import type { Transport } from "./transport.ts";

export interface ClientSnapshots extends SnapshotStore {
  flush(id: string): Promise<void>;
  close(): Promise<void>;
}

interface Context {
  readonly transport: Transport;
  readonly clock: Clock;
  readonly reporter: Reporter;
  feedOf(id: string): Feed;
}

/** A service's snapshots, under the feed's URL in place of a namespace. Their code is loaded at first use. */
export function clientSnapshots(
  store: Store,
  { transport, clock, reporter, feedOf }: Context,
): ClientSnapshots {
  const open = once(() =>
    loadModule(import("../bg/snapshots/snapshots.ts")).then(
      ({ Snapshots }) => new Snapshots(store, transport.place, clock, reporter, feedOf),
      (error) => void reporter.emit({ type: "snapshot:error", key: "", error: toError(error) }),
    )
  );
  return {
    async load(id) {
      const snapshot = await (await open())?.load(id);
      transport.namespace ??= snapshot?.origin?.namespace;
      return snapshot;
    },
    peek: async (id) => await (await open())?.peek(id),
    save(id, snapshot) {
      const origin = snapshot.origin && { ...snapshot.origin, namespace: transport.namespace };
      open().then((snapshots) => snapshots?.save(id, { ...snapshot, origin }));
    },
    flush: async (id) => await (await open())?.flush(id),
    close: async () => await (await open())?.close(),
  };
}
