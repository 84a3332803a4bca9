import { show } from "../base/text.ts";

export type Decoder = InstanceType<typeof TextDecoder>;

export function decoderOf(label: string): Decoder {
  try {
    // `file --mime` calls what it does not know "binary" or "unknown-8bit".
    const known = /^(binary|unknown-8bit)$/i.test(label) ? "utf-8" : label;
    return new TextDecoder(known as "utf-8", { fatal: true });
  } catch {
    throw new RangeError(`this runtime cannot read the encoding ${show(label)}`);
  }
}
