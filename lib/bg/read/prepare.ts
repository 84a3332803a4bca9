import { LastgoodError, messageOf } from "../../base/errors.ts";
import { deepFreezeInSlices } from "../../base/freeze.ts";
import type { DecodeContext } from "../decode_context.ts";
import { type Decode, type Decoded, kindOf } from "../kind.ts";
import type { ReadSettings } from "./options.ts";

/** `value` is what `get()` returns. */
export type Prepared = Pick<Decoded, "value" | "data">;

/** Makes stored bytes ready to serve: decoded, checked, selected and frozen. It changes nothing else. */
export async function prepare<T>(
  context: DecodeContext<T>,
  { select, freeze, indexes }: Pick<ReadSettings<T>, "select" | "freeze" | "indexes">,
  stored: Pick<Decode, "bytes" | "source" | "from" | "cache" | "check" | "mayKeepBase">,
): Promise<Prepared> {
  try {
    const { value: decoded, isFrozen, data } = await kindOf(context.dataset)
      .decode(context, { ...stored, indexes, freeze, isSelected: !!select });
    const value = select ? await select(decoded as T) : decoded;
    if (freeze && (select || !isFrozen)) await deepFreezeInSlices(value);
    return { value, data };
  } catch (cause) {
    if (cause instanceof LastgoodError) throw cause;
    throw new LastgoodError("REJECTED", `Cannot use the value: ${messageOf(cause)}`, { cause });
  }
}
