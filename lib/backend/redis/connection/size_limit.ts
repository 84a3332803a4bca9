import { Buffer } from "node:buffer";
import { systemClock } from "../../../base/clock.ts";
import { LastgoodError, messageOf } from "../../../base/errors.ts";
import { ignore, within } from "../../../base/wait.ts";
import { type Client, discard } from "./client.ts";

const SETTINGS = ["proto-max-bulk-len", "client-query-buffer-limit"];
/** No server can be set to less. */
const LEAST_LIMIT = 1024 * 1024;
/** Room for the rest of a command, which also counts against the query buffer. */
const COMMAND_BYTES = 32 * 1024;
/** A limit may be raised. */
const REMEMBERED_MS = 60_000;

/** Keeps back a value that Redis would answer by closing the connection, which other calls share. */
export class SizeLimit {
  readonly #open: () => Promise<Client>;
  /** Where the server does not tell its limits: the smallest size that was being sent when the connection closed. */
  #suspectBytes = Infinity;
  #refused: { bytes: number; at: number } | undefined;

  /** `open` gives a client that has yet to connect. */
  constructor(open: () => Promise<Client>) {
    this.#open = open;
  }

  guard<T>(send: (client: Client) => Promise<T>, bytes: number): (client: Client) => Promise<T> {
    if (bytes <= LEAST_LIMIT) return send;
    return async (client) => {
      const [bulk, buffer] = await Promise.all(
        SETTINGS.map(async (name) =>
          Number(Object.values(await client.config("GET", name).catch(() => []) as object).at(-1))
        ),
      );
      const fits = bulk && buffer
        ? bytes <= bulk && bytes + COMMAND_BYTES <= buffer
        : await this.#mayFit(client, bytes);
      if (!fits) throw tooLarge(bytes);
      return await send(client).catch((error) => {
        if (error.name === "ReplyError" && !isTooLong(error)) throw error;
        this.#suspectBytes = Math.min(this.#suspectBytes, bytes);
        throw isTooLong(error) ? this.#refuse(bytes) : error;
      });
    };
  }

  /** The error for a call whose connection has closed. Redis closes it without a word for a value that is too large. */
  explain(failure: LastgoodError, bytes: number): LastgoodError {
    if (bytes <= LEAST_LIMIT || failure.code !== "UNAVAILABLE") return failure;
    this.#suspectBytes = Math.min(this.#suspectBytes, bytes);
    const message =
      `${failure.message}. It was being sent ${bytes} bytes, which may be more than its ${
        SETTINGS.join(" or ")
      }`;
    return new LastgoodError(failure.code, message, { cause: failure.cause });
  }

  /** A suspect size is tried on a connection of its own, whose loss harms nobody. */
  async #mayFit(shared: Client, bytes: number): Promise<boolean> {
    const refused = this.#refused;
    if (refused && bytes >= refused.bytes && performance.now() - refused.at < REMEMBERED_MS) {
      return false;
    }
    // Values of one dataset differ a little in size from load to load.
    if (bytes < 0.5 * this.#suspectBytes) return true;
    const probe = await this.#open();
    try {
      probe.on("error", ignore);
      const timeoutMs = 10_000 + bytes / 1000;
      const silent = (): Error => new Error("no answer in time");
      await within(systemClock, timeoutMs, probe.connect(), silent);
      // Redis reads all of a command before it counts the arguments, and so answers with a short error.
      const sent = probe.call("ping", "", Buffer.alloc(bytes)).then(
        () => true,
        (error) => error.name === "ReplyError" && !isTooLong(error),
      );
      if (await within(systemClock, timeoutMs, sent, silent)) {
        if (bytes >= this.#suspectBytes) this.#suspectBytes = Infinity;
        return true;
      }
    } finally {
      discard(probe);
    }
    // It was the size only if Redis itself is still there.
    await shared.ping();
    this.#refuse(bytes);
    return false;
  }

  #refuse(bytes: number): LastgoodError {
    this.#refused = { bytes, at: performance.now() };
    return tooLarge(bytes);
  }
}

function isTooLong(error: unknown): boolean {
  return messageOf(error).includes("invalid bulk length");
}

function tooLarge(bytes: number): LastgoodError {
  return new LastgoodError(
    "TOO_LARGE",
    `Cannot store ${bytes} bytes: that is more than Redis's ${SETTINGS.join(" or ")}`,
  );
}
