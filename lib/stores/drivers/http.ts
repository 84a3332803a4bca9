import { checkOptions } from "../../base/check.ts";
import { LastgoodError } from "../../base/errors.ts";
import { storeOf } from "./driver.ts";
import { fileNameOf, parseEntry } from "./entry_file.ts";
import { exchange, follow, parseHttpUrl } from "../../base/fetching.ts";
import type { ClosableStore } from "../store.ts";

/** Options for {@linkcode httpStore}. */
export interface HttpStoreOptions {
  /** Sent with every request, but not after a redirect to another origin. */
  headers?: Record<string, string>;
}

/** Reads a directory that `fileStore` wrote, from any web server. Writes reject with `READ_ONLY`. */
export function httpStore(baseUrl: string | URL, options: HttpStoreOptions = {}): ClosableStore {
  checkOptions("httpStore()", options, ["headers"]);
  const base = parseHttpUrl("the base of an HTTP store", baseUrl);
  const headers = new Headers(options.headers);
  const refuse = (): Promise<never> =>
    Promise.reject(
      new LastgoodError("READ_ONLY", "Cannot write to an HTTP store: it is read-only"),
    );

  return storeOf("the HTTP store", {
    async get(key, signal) {
      const url = new URL(base);
      url.pathname = url.pathname.replace(/\/?$/, `/${fileNameOf(key)}`);
      const { status, body } = await exchange(async (signal) => {
        const send = (url: URL, headers: Headers): Promise<Response> =>
          fetch(url, { headers, signal, redirect: "manual" });
        return (await follow(url, headers, send)).response;
      }, signal);
      if (status === 200) return parseEntry(key, body);
      if (status !== 404) throw new Error(`the server answered ${status}`);
    },
    set: refuse,
    delete: refuse,
  });
}
