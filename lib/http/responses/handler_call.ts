import { LastgoodError } from "../../base/errors.ts";
import { ignore } from "../../base/wait.ts";
import { canCopy } from "../handler.ts";
import { type BunRequest, copyRequest } from "../request_copy.ts";
import { onCancel, readBody } from "./body.ts";
import type { ResponseSettings } from "./options.ts";
import { freshnessOf } from "./policy.ts";
import { personalHeadersOf, type StoredResponse, toStored } from "./stored_response.ts";

/** Makes a response for the cache. It calls `keepPrivate` if that must not be stored after all. */
export type Fill = (request: Request, keepPrivate: () => void) => Promise<Response>;

/**
 * A call of the handler that one request prepares, on behalf of all that want the same response.
 * The cache may run it at once, after the request has been answered, or never.
 */
export class HandlerCall {
  /** Set once the call has begun: what to store, or a response for this request alone. */
  outcome: Promise<StoredResponse | Response> | undefined;
  /** The handler's status, once it has answered. */
  status: number | undefined;
  /** What was left out of the stored response, and still belongs in the answer to this request. */
  personalHeaders: [string, string][] = [];
  readonly #copy: (signal: AbortSignal) => BunRequest;
  readonly #headers: Headers;
  readonly #fill: Fill;
  readonly #settings: ResponseSettings;
  readonly #now: () => number;
  #controller: AbortController | undefined;
  #unwanted = false;

  constructor(request: BunRequest, fill: Fill, settings: ResponseSettings, now: () => number) {
    // Read now: Deno and Bun free a request once it has been answered.
    const { url, params, cookies } = request;
    const headers = this.#headers = new Headers(request.headers);
    this.#copy = (signal) => copyRequest(request, { url, headers, signal, params, cookies });
    this.#fill = fill;
    this.#settings = settings;
    this.#now = now;
  }

  /** The cache's load. Resolves to nothing if the response is not for sharing. */
  async load(timeout: AbortSignal): Promise<StoredResponse | undefined> {
    const controller = this.#controller = new AbortController();
    timeout.addEventListener("abort", () => controller.abort(timeout.reason));
    this.outcome = this.#fetch(controller.signal);
    if (this.#unwanted) this.discard();
    const outcome = await this.outcome;
    if (isStored(outcome)) return outcome;
    if (outcome.status >= 500) {
      throw new LastgoodError("LOAD_FAILED", `The handler answered ${outcome.status}`);
    }
  }

  /** Hands over a response that was not stored. Its request aborts if the receiver goes away. */
  release(response: Response, head: boolean): Response {
    if (!canCopy(response)) return response;
    if (!head) return onCancel(response, () => this.#controller!.abort());
    this.discard();
    return new Response(null, response);
  }

  /** The request has been answered some other way, so nobody will read a body that is not stored. */
  discard(): void {
    this.#unwanted = true;
    this.outcome?.then((outcome) => {
      if (isStored(outcome)) return;
      outcome.body?.cancel().catch(ignore);
      this.#controller!.abort();
    }).catch(ignore);
  }

  async #fetch(signal: AbortSignal): Promise<StoredResponse | Response> {
    const request = this.#copy(signal);
    for (const name of ["if-none-match", "if-modified-since"]) request.headers.delete(name);
    let isPrivate = false;
    const response = await this.#fill(request, () => isPrivate = true);
    this.status = response.status;
    const at = this.#now();
    const freshness = !isPrivate && freshnessOf(response, this.#settings, at);
    // Bun turns changes to `request.cookies` into Set-Cookie only as it sends the response.
    if (!freshness || request.cookies?.toSetCookieHeaders().length) return response;
    const body = await readBody(response, this.#settings);
    if (!(body instanceof Uint8Array)) return body;
    this.personalHeaders = personalHeadersOf(response);
    return toStored(this.#headers, response, { ...freshness, at, body });
  }
}

export function isStored(
  outcome: StoredResponse | Response | undefined,
): outcome is StoredResponse {
  return !!outcome && "variant" in outcome;
}
