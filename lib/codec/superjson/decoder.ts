import { SuperJSON, type SuperJSONResult } from "superjson";
import { textOf } from "../../base/bytes.ts";
import { deepFreezeInSlices } from "../../base/freeze.ts";
import { Pacer } from "../../base/pacer.ts";
import { parseInSlices } from "../sliced_json.ts";
import { type Decoding, withTraits } from "../traits.ts";
import { unbox } from "./boxes.ts";

type Values = NonNullable<SuperJSONResult["meta"]>["values"];
/** A type, with the annotations of its members if it is a Map or a Set. */
type Annotation = [type: unknown, members?: Record<string, Annotation>];

/** Marks superjson's format. No JSON text starts with it. */
export const RICH = "$";

const BATCH = 256;

/** The half of the default codec that readers need. `classOf` finds a registered class by its name. */
export function superjsonDecoding(classOf: Parameters<typeof unbox>[2]): Decoding {
  const decoder = new Decoder(classOf);
  const decoding: Decoding = { name: "superjson", decode: (bytes) => decoder.decode(bytes) };
  return withTraits(decoding, { decodeInSlices: decoder.decodeInSlices.bind(decoder) });
}

/** Reads plain JSON and superjson's format, at once or in slices. */
class Decoder {
  /** An instance of our own: the default export is a registry shared with the whole program. */
  readonly #superjson = new SuperJSON();
  /** What the annotation "swap" does to the part that it is on. */
  #swap: ((json: unknown) => unknown) | undefined;

  constructor(classOf: Parameters<typeof unbox>[2]) {
    const register = (name: string, deserialize: (json: never) => unknown): void =>
      this.#superjson.registerCustom<never, never>({
        isApplicable: (_): _ is never => false,
        serialize: (value) => value,
        deserialize: deserialize as (json: never) => never,
      }, name);
    register(
      "box",
      ([kind, { json, meta }]: [string, SuperJSONResult]) =>
        unbox(kind, this.#apply(json, meta?.values), classOf),
    );
    register("swap", (json) => this.#swap!(json));
  }

  decode(bytes: Uint8Array): unknown {
    const text = textOf(bytes);
    if (!text.startsWith(RICH)) return JSON.parse(text);
    const { json, meta } = JSON.parse(text.slice(1)) as SuperJSONResult;
    return this.#apply(json, meta?.values);
  }

  async decodeInSlices(bytes: Uint8Array, freeze: boolean): Promise<unknown> {
    if (bytes[0] !== RICH.charCodeAt(0)) return await parseInSlices(bytes, { freeze });
    const { json, meta } = await parseInSlices(bytes.subarray(1)) as SuperJSONResult;
    // In an array, so that the root has a path like any other part.
    const holder = [json];
    const values = meta?.values as Annotation | Record<string, Annotation> | undefined;
    if (Array.isArray(values)) await this.#applyInSlices(holder, { 0: values }, new Pacer());
    else if (values) await this.#applyInSlices(json, values, new Pacer());
    if (freeze) await deepFreezeInSlices(holder[0]);
    return holder[0];
  }

  /** Earlier releases also listed which BigInts and NaNs were equal, which is slow and changes nothing. */
  #apply(json: unknown, values: unknown): unknown {
    const document = { json, meta: { values: values as Values, v: 1 } } as SuperJSONResult;
    return this.#superjson.deserialize(document, { inPlace: true });
  }

  async #applyInSlices(
    json: unknown,
    values: Record<string, Annotation>,
    pacer: Pacer,
  ): Promise<void> {
    let batch: Record<string, Annotation> = Object.create(null);
    let count = 0;
    for (const path in values) {
      const [type, inner] = values[path];
      if (type !== "map" && type !== "set") batch[path] = values[path];
      else {
        // superjson would build it in one piece. It puts an empty one in its place, and we fill that.
        const collection = type === "map" ? new Map() : new Set();
        let members!: [unknown, unknown][];
        this.#swap = (given) => (members = given as typeof members, collection);
        this.#apply(json, { [path]: [["custom", "swap"]] });
        this.#swap = undefined;
        if (inner) await this.#applyInSlices(members, inner, pacer);
        for (const member of members) {
          if (collection instanceof Map) collection.set(member[0], member[1]);
          else collection.add(member);
          if (pacer.step()) await pacer.pause();
        }
      }
      if (++count % BATCH !== 0) continue;
      this.#apply(json, batch);
      batch = Object.create(null);
      if (pacer.isDue) await pacer.pause();
    }
    this.#apply(json, batch);
  }
}

/** With no classes of the user's. */
export const defaultDecoding: Decoding = superjsonDecoding(() => undefined);
