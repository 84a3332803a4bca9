import { nextTick } from "node:process";
import { Alarm, systemClock } from "../../../base/clock.ts";
import { formatDuration } from "../../../base/duration.ts";
import { closedError, type LastgoodError } from "../../../base/errors.ts";
import { backoff, ignore } from "../../../base/wait.ts";
import { type Client, discard, primariesOf, redisError } from "./client.ts";
import { Silence } from "./silence.ts";
import { SizeLimit } from "./size_limit.ts";

export interface LinkOptions {
  /** Returns a client that has yet to connect. */
  open(): Promise<Client>;
  /** How long Redis may be silent before the connection counts as dead. */
  maxSilenceMs: number;
  /** How long it may be silent before urgent calls give up. */
  urgentMs: number;
  passwords: readonly string[];
  /** Sent once connected, and every two seconds from then on. Default: PING. */
  heartbeat?(client: Client): Promise<unknown>;
  /** Leaves it to the caller to keep the process alive. */
  passive?: boolean;
  /** Called now and then, for credentials that expire. It must not reject. */
  logInAgain?(client: Client): unknown;
  onUp?(client: Client): void;
  onDown?(error: LastgoodError): void;
}

type Send<T> = (client: Client) => Promise<T>;

interface Call {
  readonly send: Send<unknown>;
  readonly uploadBytes: number;
  /** When it was sent, or else when it began to wait for a connection. */
  startedAt: number;
  readonly isUrgent: boolean;
  /** The caller has had its error. If the command was sent, its answer is still expected. */
  hasGivenUp: boolean;
  resolve(reply: unknown): void;
  reject(error: unknown): void;
}

const BEAT_MS = 250;
const HEARTBEAT_MS = 2000;
/** A handshake takes several round trips. */
const HANDSHAKE_MS = 1000;
const LOG_IN_MS = 30_000;

/** One connection that heals itself, and on which no call hangs. Only silence counts as an outage. */
export class Link {
  readonly #options: LinkOptions;
  readonly #alarm: Alarm;
  readonly #silence = new Silence();
  readonly #waiting = new Set<Call>();
  readonly #sent = new Set<Call>();
  #state: "opening" | "up" | "down" | "closed" = "opening";
  #client: Client | undefined;
  #failure: LastgoodError | undefined;
  /** Set from when urgent calls have given up, until Redis answers anything. */
  #stall: LastgoodError | undefined;
  #failures = 0;
  #beatsFast = false;
  #isCorked = false;
  #heartbeatAt = 0;
  #logInAt = LOG_IN_MS;
  readonly #sizeLimit = new SizeLimit(() => this.#options.open());

  constructor(options: LinkOptions) {
    this.#options = options;
    this.#alarm = new Alarm(systemClock, { keepAlive: !options.passive });
    this.#connect();
  }

  /** Why the link is down, if it is. The first attempt to connect is not yet a failure. */
  get failure(): LastgoodError | undefined {
    return this.#failure;
  }

  /**
   * Rejects with `UNAVAILABLE`, which leaves open whether the command ran. While the link is down,
   * it waits for one attempt to connect.
   */
  call<T>(send: Send<T>, uploadBytes = 0): Promise<T> {
    return this.#call(send, uploadBytes, false);
  }

  /** For routine checks. Those of one turn of the event loop go out in one write. */
  callCorked<T>(send: Send<T>): Promise<T> {
    if (this.#state === "up" && !this.#isCorked) {
      this.#isCorked = true;
      const sockets = primariesOf(this.#client!).map(({ stream }) => stream);
      for (const socket of sockets) socket?.cork();
      nextTick(() => {
        this.#isCorked = false;
        for (const socket of sockets) socket?.uncork();
      });
    }
    return this.call(send);
  }

  /** For a request's path. It gives up after `urgentMs` of silence, and at once in a known outage. */
  callUrgently<T>(send: Send<T>, uploadBytes = 0): Promise<T> {
    const failure = this.#failure ?? this.#stall;
    if (failure) return Promise.reject(failure);
    const reply = this.#call(send, uploadBytes, true);
    if (!this.#beatsFast && this.#client) this.#watch();
    return reply;
  }

  /** Drops the connection and opens another. */
  reset(cause: unknown): void {
    if (this.#state === "up") this.#fail(this.#client, cause);
  }

  close(): void {
    this.#state = "closed";
    this.#drop(closedError("the service"));
  }

  #call<T>(send: Send<T>, uploadBytes: number, isUrgent: boolean): Promise<T> {
    if (this.#state === "closed") return Promise.reject(this.#failure);
    return new Promise((resolve, reject) => {
      const startedAt = this.#silence.now;
      const call = { send, uploadBytes, startedAt, isUrgent, hasGivenUp: false, resolve, reject };
      if (this.#state === "up") this.#send(call);
      else this.#waiting.add(call);
    });
  }

  /** The link's own commands do not wait for it to be up. */
  #callNow(send: Send<unknown>): Promise<unknown> {
    return new Promise((resolve, reject) =>
      this.#send({
        send,
        uploadBytes: 0,
        startedAt: 0,
        isUrgent: false,
        hasGivenUp: false,
        resolve,
        reject,
      })
    );
  }

  #send(call: Call): void {
    const fail = (error: unknown): void =>
      this.#end(call).reject(redisError(error, this.#options.passwords));
    // A large value waits for the check of its size, and its call may give up meanwhile.
    const sendIfWanted: Send<unknown> = (client) =>
      call.hasGivenUp ? Promise.resolve() : call.send(client);
    try {
      this.#sizeLimit.guard(sendIfWanted, call.uploadBytes)(this.#client!).then(
        (reply) => this.#end(call).resolve(reply),
        fail,
      );
    } catch (error) {
      return call.reject(error);
    }
    call.startedAt = this.#silence.now;
    this.#sent.add(call);
    this.#silence.uploadBytes += call.uploadBytes;
  }

  #end(call: Call): Call {
    if (this.#sent.delete(call)) {
      this.#silence.uploadBytes -= call.uploadBytes;
      this.#stall = undefined;
    }
    return call;
  }

  async #connect(): Promise<void> {
    let client: Client | undefined;
    try {
      client = await this.#options.open();
      if (this.#state === "closed") return discard(client);
      this.#client = client;
      // Without this, ioredis would report a refused SELECT and carry on in database 0.
      client.on("error", (error) => this.#fail(client, error));
      client.on("end", () => this.#fail(client, "the connection was closed"));
      this.#watch();
      await this.#callNow((client) => client.connect());
      await this.#callNow((client) => this.#heartbeat(client));
    } catch (error) {
      return this.#fail(client, error);
    }
    if (this.#client !== client) return;
    this.#state = "up";
    this.#failure = undefined;
    this.#failures = 0;
    this.#heartbeatAt = this.#silence.now + HEARTBEAT_MS;
    this.#options.onUp?.(client);
    this.#wake();
  }

  #heartbeat(client: Client): Promise<unknown> {
    const own = this.#options.heartbeat?.(client);
    const nodes = primariesOf(client);
    // One dead shard must not take the others with it.
    const ping = own && !client.isCluster
      ? undefined
      : Promise.any(nodes.map((node) => node.ping())).catch(({ errors }) =>
        Promise.reject(errors[0] ?? "no node answers")
      );
    return Promise.all([own, ping]).then(() => {
      if (this.#options.passive) { for (const node of nodes) node.stream?.unref(); }
    });
  }

  #watch(): void {
    const { urgentMs, maxSilenceMs } = this.#options;
    this.#beatsFast = this.#urgentCalls().length > 0;
    const beatMs = this.#beatsFast ? Math.min(BEAT_MS, urgentMs / 8) : BEAT_MS;
    this.#alarm.set(beatMs, () => {
      const client = this.#client!;
      const silence = this.#silence;
      silence.beat(beatMs, client);
      const [[oldest], urgent] = [this.#sent, this.#urgentCalls()];
      if (urgent.length > 0 && silence.since(urgent[0].startedAt) >= urgentMs) {
        this.#stall = redisError(`no answer in ${formatDuration(urgentMs)}`, []);
        for (const call of urgent) this.#abandon(call, this.#stall);
      }
      this.#watch();
      const isUp = this.#state === "up";
      if (oldest && silence.since(oldest.startedAt) > maxSilenceMs + (isUp ? 0 : HANDSHAKE_MS)) {
        this.#giveUp(client, `no answer in ${formatDuration(maxSilenceMs)}`);
      }
      if (this.#state === "up") this.#keepAlive(client);
    });
  }

  #urgentCalls(): Call[] {
    return [...this.#sent, ...this.#waiting].filter((call) => call.isUrgent && !call.hasGivenUp);
  }

  #abandon(call: Call, error: LastgoodError): void {
    this.#waiting.delete(call);
    call.hasGivenUp = true;
    call.reject(error);
  }

  /** On a Cluster whose open sockets all answer, the overdue calls are for a shard that has none. */
  #giveUp(client: Client, reason: string): void {
    if (this.#state !== "up" || !client.isCluster || this.#silence.hasStuckNode) {
      return this.#fail(client, reason);
    }
    for (const call of this.#sent) {
      if (this.#silence.since(call.startedAt) <= this.#options.maxSilenceMs) break;
      this.#abandon(this.#end(call), redisError(reason, []));
    }
  }

  #keepAlive(client: Client): void {
    const { now } = this.#silence;
    if (now < this.#heartbeatAt) return;
    this.#heartbeatAt = now + HEARTBEAT_MS;
    this.#callNow((client) => this.#heartbeat(client)).catch((error) => this.#fail(client, error));
    if (now < this.#logInAt) return;
    this.#logInAt = now + LOG_IN_MS;
    this.#options.logInAgain?.(client);
  }

  #fail(client: Client | undefined, cause: unknown): void {
    if (this.#client !== client || this.#state === "closed") return;
    this.#state = "down";
    this.#drop(redisError(cause, this.#options.passwords));
    this.#alarm.set(backoff(++this.#failures, 25, 500), () => this.#connect().catch(ignore));
  }

  #drop(failure: LastgoodError): void {
    const client = this.#client;
    this.#client = undefined;
    this.#failure = failure;
    this.#alarm.clear();
    for (const call of this.#sent) {
      this.#end(call).reject(this.#sizeLimit.explain(failure, call.uploadBytes));
    }
    this.#options.onDown?.(failure);
    if (client) discard(client);
    this.#wake();
  }

  #wake(): void {
    for (const call of this.#waiting) {
      this.#waiting.delete(call);
      if (this.#state === "up") this.#send(call);
      else call.reject(this.#failure);
    }
  }
}
