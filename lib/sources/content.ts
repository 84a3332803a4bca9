// The way from a source's bytes to what its loader returns. `fromUrl` and `fromFile` both come here.
import { codeOf, LastgoodError, messageOf } from "../base/errors.ts";
import { show } from "../base/text.ts";
import type { LoadHints } from "../bg/write/loader/hints.ts";
import { type Chunks, collect, inSlices, type Limit, limited } from "./chunks.ts";
import { type LargeIntegers, parseJson } from "./json.ts";
import type { FromFileOptions } from "./options.ts";
import { charsetOf, decodeText } from "./text.ts";
import { unpack } from "./unpack.ts";

/** Turns text into batches of rows. */
export type RowReader<Row> = (
  text: AsyncIterable<string>,
  largeIntegers: LargeIntegers | undefined,
) => AsyncIterable<Row[]>;

/** What a source has found. */
export interface Found {
  /** For errors: a URL without its secrets, or a path. */
  readonly name: string;
  /** It fails unless it gives the whole content. */
  readonly chunks: Chunks;
  readonly response?: Pick<Response, "status" | "headers" | "url">;
  /** Called once all has been read and understood. */
  done(): void;
  /** Called when reading has ended in any way. */
  close?(): void;
}

const READER = Symbol.for("lastgood.rowReader");
/** Lets a format that a user's `parse` calls go by the source's options. */
const contents = new WeakMap<Response, Content>();

/** Makes a `parse` function that the sources recognize, so that they can stream to it. */
export function formatOf<Row>(reader: RowReader<Row>): (response: Response) => Promise<Row[]> {
  function parse(response: Response): Promise<Row[]> {
    const content = contents.get(response) ??
      new Content({ name: "the response", response }, {}, { bytes: 2 ** 30, option: "the limit" });
    return toArray(content.rows(inSlices(response.body ?? []), reader));
  }
  return Object.assign(parse, { [READER]: reader });
}

/** With `mayStream`, a format's rows are read as they are taken. Otherwise they come as an array. */
export async function readContent(
  found: Found,
  options: FromFileOptions<unknown>,
  hints: LoadHints,
  mayStream: boolean,
): Promise<unknown> {
  const { parse } = options;
  const reader = (parse as { [READER]?: RowReader<unknown> } | undefined)?.[READER];
  const content = new Content(found, options, limitOf(options, hints, !!reader), hints);
  if (reader && mayStream) return oneByOne(content.rows(found.chunks, reader), found);
  try {
    const value = reader
      ? await toArray(content.rows(found.chunks, reader))
      : parse
      ? await parse(await content.response(found.chunks))
      : await content.json(content.unpack(found.chunks));
    found.done();
    return value;
  } finally {
    found.close?.();
  }
}

export function loadFailure(name: string, error: unknown): LastgoodError {
  const code = codeOf(error) === "TOO_LARGE" ? "TOO_LARGE" : "LOAD_FAILED";
  return new LastgoodError(code, `Cannot load ${name}: ${messageOf(error)}`);
}

/** The ways to read one content. Each names the source in its errors. */
class Content {
  readonly #found: Pick<Found, "name" | "response">;
  readonly #options: FromFileOptions<unknown>;
  readonly #limit: Limit;
  readonly #hints: LoadHints | undefined;

  constructor(
    found: Pick<Found, "name" | "response">,
    options: FromFileOptions<unknown>,
    limit: Limit,
    hints?: LoadHints,
  ) {
    this.#found = found;
    this.#options = options;
    this.#limit = limit;
    this.#hints = hints;
  }

  unpack(chunks: Chunks): Chunks {
    return unpack(chunks, this.#limit, this.#options.entry);
  }

  async *rows<Row>(chunks: Chunks, reader: RowReader<Row>): AsyncIterable<Row[]> {
    try {
      yield* reader(notMarkup(this.#decode(this.unpack(chunks))), this.#options.largeIntegers);
    } catch (error) {
      this.#fail(error);
    }
  }

  async json(chunks: Chunks): Promise<unknown> {
    const text = await this.#text(chunks);
    const { name } = this.#found;
    try {
      return parseJson(text, {
        largeIntegers: this.#options.largeIntegers,
        rounded: (message) => this.#hints?.warn("ROUNDED_NUMBER", `In ${name}, ${message}`),
      });
    } catch (error) {
      const type = this.#type?.split(";")[0];
      this.#fail(messageOf(error) + (type ? `. Its content type is ${show(type)}` : ""));
    }
  }

  /** For a user's own `parse`. It is unpacked only if `entry` asks for that. */
  async response(chunks: Chunks): Promise<Response> {
    const { entry, ...options } = this.#options;
    const whole = entry === undefined ? limited(chunks, this.#limit) : this.unpack(chunks);
    const bytes = await collect(whole).catch((error) => this.#fail(error));
    const { status, headers, url = "" } = this.#found.response ?? {};
    // A Response's own methods know only UTF-8, and their errors quote the body.
    const response = Object.defineProperties(
      new Response(bytes as Uint8Array<ArrayBuffer>, { status, headers }),
      {
        text: { value: () => this.#text(inSlices([bytes])) },
        json: { value: () => this.json(inSlices([bytes])) },
        url: { value: url },
      },
    );
    contents.set(response, new Content(this.#found, options, this.#limit));
    return response;
  }

  async #text(chunks: Chunks): Promise<string> {
    try {
      let text = "";
      for await (const piece of this.#decode(chunks)) text += piece;
      return text;
    } catch (error) {
      this.#fail(error);
    }
  }

  #decode(chunks: Chunks): AsyncIterable<string> {
    return decodeText(chunks, this.#options.encoding ?? charsetOf(this.#type ?? null));
  }

  get #type(): string | undefined {
    return this.#found.response?.headers.get("content-type") ?? undefined;
  }

  #fail(error: unknown): never {
    this.#hints?.signal?.throwIfAborted();
    throw loadFailure(this.#found.name, error);
  }
}

function limitOf(
  { maxBytes }: FromFileOptions<unknown>,
  hints: LoadHints,
  isFormat: boolean,
): Limit {
  if (maxBytes !== undefined) return { bytes: maxBytes, option: "maxBytes" };
  const { maxTableBytes = 0, maxValueBytes } = hints;
  // A user's `parse` may keep a small table out of a larger file.
  return maxTableBytes > (isFormat ? 0 : maxValueBytes)
    ? { bytes: maxTableBytes, option: "the table's maxBytes" }
    : { bytes: maxValueBytes, option: "maxValueBytes" };
}

/** A login or error page that comes with status 200 would otherwise pass for a list of lines. */
async function* notMarkup(pieces: AsyncIterable<string>): AsyncIterable<string> {
  let start = "";
  for await (const piece of pieces) {
    if (start.length < 20) {
      start = (start + piece.slice(0, 1000)).trimStart();
      if (
        /^<(!doctype|!--|\?xml |(html|head|body|title|meta|script|div|h1|br|p)[\s/>])/i.test(start)
      ) throw new Error("this is HTML or XML");
    }
    if (piece.includes("\0")) throw new Error("this is not text: it has a zero byte");
    yield piece;
  }
  if (start === "") throw new Error("the file is empty");
}

/** Not a generator, in which each row would take several turns of the microtask queue. */
function oneByOne<Row>(batches: AsyncIterable<Row[]>, found: Found): AsyncIterable<Row> {
  const source = batches[Symbol.asyncIterator]();
  let [batch, at] = [[] as Row[], 0];
  async function nextBatch(): Promise<IteratorResult<Row>> {
    while (at === batch.length) {
      const { done, value } = await source.next().catch((
        error,
      ) => (found.close?.(), Promise.reject(error)));
      if (done) return (found.done(), { done, value: undefined });
      [batch, at] = [value, 0];
    }
    return { done: false, value: batch[at++] };
  }
  const rows: AsyncIterator<Row> = {
    next: () =>
      at < batch.length ? Promise.resolve({ done: false, value: batch[at++] }) : nextBatch(),
    async return() {
      found.close?.();
      await source.return?.();
      return { done: true, value: undefined };
    },
  };
  return { [Symbol.asyncIterator]: () => rows };
}

async function toArray<Row>(batches: AsyncIterable<Row[]>): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const batch of batches) for (const row of batch) rows.push(row);
  return rows;
}
