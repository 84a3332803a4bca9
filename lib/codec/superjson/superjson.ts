import { Buffer } from "node:buffer";
import { checkOptions, hasMethods, refuse } from "../../base/check.ts";
import { show } from "../../base/text.ts";
import type { Codec } from "../codec.ts";
import type { ClassCodec, ClassTable, RegisteredClass } from "./boxes.ts";
import { encodeText } from "./encoder.ts";
import { traitsOf, withTraits } from "../traits.ts";
import { superjsonDecoding } from "./decoder.ts";

/** Options for {@linkcode superjsonCodec}. */
export interface SuperjsonCodecOptions<Classes = Record<string, unknown>> {
  /** Your own classes, by the name that is stored. Writers and readers need the same names. */
  classes?: { [Name in keyof Classes]: ClassCodec<Classes[Name]> };
}

/**
 * The default codec: JSON where that is exact, and superjson otherwise. It refuses what would not
 * read back equal. Call it yourself to add your own classes.
 */
export function superjsonCodec<Classes>(options: SuperjsonCodecOptions<Classes> = {}): Codec {
  checkOptions("superjsonCodec()", options, ["classes"]);
  const byName = new Map(Object.entries((options.classes ?? {}) as Record<string, ClassCodec>));
  const classes = new Map<object, RegisteredClass>();
  for (const [name, entry] of byName) {
    if (!hasMethods(entry, "class", "encode", "decode")) {
      refuse(`classes[${show(name)}]`, entry, "{ class, encode, decode }");
    }
    classes.set(entry.class.prototype, { name, encode: (instance) => entry.encode(instance) });
  }
  return createCodec(classes, (name) => byName.get(name));
}

/** For showing values to people: an instance of a class that is unknown here reads as its encoded form. */
export function inspectionCodec(): Codec {
  return createCodec(new Map(), () => ({ decode: (content) => content }));
}

function createCodec(
  classes: ClassTable,
  classOf: Parameters<typeof superjsonDecoding>[0],
): Codec {
  const decoding = superjsonDecoding(classOf);
  const codec: Codec = {
    ...decoding,
    encode: (value, { maxBytes }) => Buffer.from(encodeText(value, classes, maxBytes)),
  };
  return withTraits(codec, { ...traitsOf(decoding), classes, allowsColumns: true });
}
