import process from "node:process";
import { parseRedisUrl } from "../backend/redis/connection/url.ts";
import { type DatasetName, defineDataset, nameOf } from "../bg/dataset.ts";
import { parseDuration } from "../base/duration.ts";
import { optionsFromEnv } from "../service/env.ts";
import { internalsOf } from "../service/internals.ts";
import { createService, type Service } from "../service/service.ts";
import type { ServiceOptions } from "../service/options.ts";
import { once } from "../base/wait.ts";
import { type Args, type Flag, UsageError } from "./args.ts";
import { readEnvFile } from "./env_file.ts";
import { print, printJson } from "./terminal.ts";

const URLS = ["LASTGOOD_REDIS_URL", "REDIS_URL"];

/** One run of a command: its arguments, its settings and its service. */
export class Invocation {
  readonly words: string[];
  readonly flags: Args["flags"];
  #service: Service | undefined;

  constructor({ words, flags }: Args) {
    this.words = words;
    this.flags = flags;
  }

  flag(name: Flag): string | undefined {
    return this.flags.get(name)?.at(-1);
  }

  timeout(fallback: string): number {
    const text = this.flag("timeout") ?? fallback;
    if (Number(text) < Infinity) throw new UsageError("--timeout needs a unit, as in 30s");
    return parseDuration("--timeout", text);
  }

  /** Into the process's own environment, so that a worker's loaders see the variables too. */
  async applySettings(): Promise<void> {
    const { env } = process;
    const isSet = (name: string): boolean => !!env[name]?.trim();
    if (this.flags.has("env-file") && process.versions.bun) await forgetDotEnv();
    for (const path of this.flags.get("env-file")?.toReversed() ?? []) {
      // Once either variable for the URL is set, both are ignored in files of lower priority.
      const hasUrl = URLS.some(isSet);
      for (const [name, value] of await readEnvFile(path)) {
        if (!isSet(name) && !(hasUrl && name === URLS[0])) env[name] = value;
      }
    }
    const redis = this.flag("redis");
    if (redis) parseRedisUrl("--redis", env.LASTGOOD_REDIS_URL = redis.trim());
  }

  open(options: ServiceOptions = {}): Service {
    const { env } = process;
    if (![...URLS, "REDIS_HOST", "LASTGOOD_EMBEDDED"].some((name) => env[name]?.trim())) {
      throw new UsageError("Cannot find a Redis URL: pass --redis URL, or set LASTGOOD_REDIS_URL");
    }
    const namespace = this.flag("namespace");
    return this.#service = createService({
      ...optionsFromEnv(),
      ...options,
      ...namespace && { namespace },
    });
  }

  /** A service that only operates on others, so it needs Redis and keeps no snapshots. */
  openOperator(options: ServiceOptions = {}): Service {
    delete process.env.LASTGOOD_SNAPSHOTS;
    const service = this.open({ logger: false, ...options });
    if (service.stats().redis) return service;
    throw new UsageError("Cannot reach into an embedded service: pass --redis URL");
  }

  /** Rejects if the first attempt to connect fails. */
  readonly connect: () => Promise<Service> = once(async () => {
    const service = this.openOperator();
    await internalsOf(service).backend.datasets.read("");
    return service;
  });

  /** The dataset that the first word names. It must exist. */
  async dataset(): Promise<DatasetName> {
    const [key] = this.words;
    const schemaVersion = this.flag("schema-version");
    const { operator } = internalsOf(await this.connect());
    return nameOf(
      await operator.resolve(schemaVersion ? defineDataset(key, { schemaVersion }) : key),
    );
  }

  report(result: object, sentence: string): void {
    if (this.flags.has("json")) printJson(result);
    else print(sentence);
  }

  /** Resolves at the first SIGTERM or SIGINT. A second one ends the process at once. */
  readonly stopped: () => Promise<void> = once(() =>
    new Promise((resolve) => {
      let signals = 0;
      for (const signal of ["SIGTERM", "SIGINT"]) {
        process.on(signal, () => signals++ === 0 ? resolve() : process.exit(1));
      }
    })
  );

  async close(): Promise<void> {
    await this.#service?.close();
  }
}

/** Bun loads these files unasked, which must not outrank the one that was named. */
async function forgetDotEnv(): Promise<void> {
  const mode = process.env.NODE_ENV ?? "development";
  for (const path of [".env", `.env.${mode}`, ".env.local", `.env.${mode}.local`]) {
    for (const [name, value] of await readEnvFile(path).catch(() => [])) {
      if (process.env[name] === value) delete process.env[name];
    }
  }
}
