// Reads a request to a feed. Parameters that are not the protocol's are ignored, since they may be a token.
import { type Cursor, MAX_DATASETS, MAX_URL_LENGTH, PROTOCOL } from "../../bg/feed_protocol.ts";
import { text } from "../handler.ts";

export interface NewsQuery {
  /** By the datasets' ids. Without a cursor, the client wants the record in any case. */
  readonly cursors: ReadonlyMap<string, Cursor | undefined>;
  /** Set if the request is to wait for news: the `wait` of the reply before. */
  readonly wait?: number;
  readonly isConfirmed: boolean;
}

export interface ContentQuery {
  readonly id: string;
  readonly kind: "value" | "part";
  readonly name: string;
}

const NEWS = /^([\w.%@-]+)(?:~(\d{1,16})\.(\d{1,16})\.(\d{1,16}))?$/;

export function parseQuery(url: string): NewsQuery | ContentQuery | { refusal: Response } {
  const refuse = (message: string, status = 400) => ({ refusal: text(status, message) });
  if (url.length > MAX_URL_LENGTH) return refuse("The URL is too long", 414);
  const query = new URL(url).searchParams;
  if (query.get("lastgood") !== String(PROTOCOL)) {
    return refuse(`This is a lastgood feed, of protocol ${PROTOCOL}. Read it with lastgood/client`);
  }
  for (const kind of ["value", "part"] as const) {
    const [id, name] = [query.get("dataset"), query.get(kind)];
    if (id && name && /^[\w.-]{1,80}$/.test(name)) return { id, kind, name };
  }
  const [wanted, wait] = [query.getAll("news").map((each) => NEWS.exec(each)), query.get("wait")];
  if (wanted.length > MAX_DATASETS) {
    return refuse(`Ask for at most ${MAX_DATASETS} datasets at once`);
  }
  if (wanted.length === 0 || wanted.includes(null) || !/^\d{1,15}$/.test(wait ?? "0")) {
    return refuse("The request is malformed");
  }
  return {
    cursors: new Map(
      wanted.map((match) => [match![1], match![2] ? match!.slice(2).map(Number) : undefined]),
    ),
    wait: wait === null ? undefined : Number(wait),
    isConfirmed: query.has("confirm"),
  };
}
