// What `fromUrl` and `fromFile` share as loaders: when to trust the checkpoint, and when to set it.
// What they need only in order to load is imported late, so that a reader does not pay for it.
import { hintsOf, withSourceId } from "../bg/write/loader/hints.ts";
import { type NotModified, notModified } from "../bg/write/loader/not_modified.ts";
import type { LoadContext } from "../bg/write/options.ts";
import type { Found } from "./content.ts";
import { checkContentOptions, type FromFileOptions, type Parsed } from "./options.ts";
import { digestOf } from "./validators.ts";

/** Content that is about to be read. `note` becomes the checkpoint. */
export type Opened<Note> = Omit<Found, "done"> & { note: Note; shouldRetry?(): boolean };

/** Resolves to nothing if the content is what `held` was noted for. */
type Open<Note> = (
  held: Note | undefined,
  signal: AbortSignal,
) => Promise<Opened<Note> | undefined>;

/** A source can change in a way that its validators do not show. */
const FULL_EVERY_MS = 86_400_000;

export function sourceOf<T, Note extends object>(
  address: string,
  given: FromFileOptions<T>,
  open: Open<Note>,
): (context: LoadContext<unknown>) => Promise<Parsed<T> | NotModified> {
  const options = { ...given };
  checkContentOptions(options);
  const id = digestOf(options.entry === undefined ? address : `${address} ${options.entry}`);

  async function loader(context: LoadContext<unknown>): Promise<Parsed<T> | NotModified> {
    const hints = hintsOf(context);
    const { readContent } = await import("./content.ts");
    const stored = context.checkpoint as Note & { url?: string } | undefined;
    // After a deploy, the stored value may come from another `parse`.
    const isFull = hints.isFirstLoad || stored?.url !== id || hints.isFullDue(FULL_EVERY_MS);
    if (isFull) hints.countAsFull();
    const found = await open(isFull ? undefined : stored, context.signal);
    if (!found) return notModified;
    const done = (): void => context.setCheckpoint?.({ url: id, ...found.note });
    // A loader that wraps this one gets the array that the types promise.
    const mayStream = hints.maxTableBytes !== undefined && hints.loader === loader;
    return await readContent({ ...found, done }, options, hints, mayStream).catch((error) =>
      !context.signal?.aborted && found.shouldRetry?.() ? loader(context) : Promise.reject(error)
    ) as Parsed<T>;
  }
  return withSourceId(loader, id);
}
