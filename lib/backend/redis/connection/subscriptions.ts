import type { Buffer } from "node:buffer";
import { Alarm, systemClock } from "../../../base/clock.ts";
import type { LastgoodError } from "../../../base/errors.ts";
import { Multimap } from "../../../base/multimap.ts";
import { ignore } from "../../../base/wait.ts";
import type { Link, LinkOptions } from "./link.ts";

export interface Subscriber {
  message(message: Buffer): void;
  /** Messages may have been missed until now. */
  resync(): void;
}

const RETRY_MS = 2000;

/** All of a service's subscriptions, on one connection that opens with the first. */
export class Subscriptions {
  readonly #open: (options: Partial<LinkOptions>) => Link;
  readonly #onRefusal: (error?: LastgoodError) => void;
  /** Channels that Redis would not let us have. */
  readonly #refused = new Set<string>();
  readonly #retry = new Alarm(systemClock);
  readonly #subscribers = new Multimap<string, Subscriber>();
  readonly #resyncListeners = new Set<() => void>();
  #link: Link | undefined;
  #up = false;

  /** `onRefusal` is called without an error once no channel is refused any more. */
  constructor(
    open: (options: Partial<LinkOptions>) => Link,
    onRefusal: (error?: LastgoodError) => void,
  ) {
    this.#open = open;
    this.#onRefusal = onRefusal;
  }

  add(channel: string, subscriber: Subscriber): () => void {
    this.#link ??= this.#connect();
    this.#subscribers.add(channel, subscriber);
    if (this.#up) this.#subscribe(channel, [subscriber]);
    return () => {
      if (!this.#subscribers.delete(channel, subscriber)) return;
      this.#forgetRefusal(channel);
      if (!this.#up) return;
      this.#link!.call((redis) => redis.unsubscribe(channel)).catch(ignore);
    };
  }

  /** For a connection that looks well, but has been found to miss messages. */
  reset(reason: string): void {
    this.#link?.reset(reason);
  }

  /** For those that have no channel, but must hear of `resyncAll`. It opens no connection. */
  onResync(listener: () => void): () => void {
    this.#resyncListeners.add(listener);
    return () => void this.#resyncListeners.delete(listener);
  }

  resyncAll(): void {
    for (const listener of this.#resyncListeners) listener();
    for (const channel of this.#subscribers.keys()) {
      for (const subscriber of this.#subscribers.get(channel)) subscriber.resync();
    }
  }

  #connect(): Link {
    return this.#open({
      onUp: (client) => {
        this.#up = true;
        client.on("messageBuffer", (channel: Buffer, message: Buffer) => {
          for (const each of this.#subscribers.get(String(channel))) each.message(message);
        });
        for (const channel of this.#subscribers.keys()) {
          this.#subscribe(channel, this.#subscribers.get(channel));
        }
      },
      onDown: () => this.#up = false,
    });
  }

  /** Reading only after Redis has confirmed leaves no gap in which a message could be lost. */
  #subscribe(channel: string, subscribers: Iterable<Subscriber>): void {
    this.#link!.callCorked((redis) => redis.subscribe(channel)).then(() => {
      this.#forgetRefusal(channel);
      for (const subscriber of subscribers) subscriber.resync();
    }, (error) => {
      const [isWanted] = this.#subscribers.get(channel);
      if (!this.#up || !isWanted) return;
      if (!this.#refused.has(channel)) this.#onRefusal(error);
      this.#refused.add(channel);
      this.#retry.set(RETRY_MS, () => {
        if (!this.#up) return;
        for (const each of this.#refused) this.#subscribe(each, this.#subscribers.get(each));
      });
    });
  }

  #forgetRefusal(channel: string): void {
    if (this.#refused.delete(channel) && this.#refused.size === 0) this.#onRefusal();
  }
}
