import type { Cluster } from "ioredis";
import { messageOf } from "../../../base/errors.ts";
import { once } from "../../../base/wait.ts";
import { type Client, primariesOf, type Target } from "./client.ts";

/** What a connection logs in with. */
export interface RedisCredentials {
  /** Default: the one in `redis`. */
  username?: string;
  /** Or a token, where the provider issues those. */
  password?: string;
}

export type CredentialsSource = () => RedisCredentials | PromiseLike<RedisCredentials>;

const MAX_MASKED_PASSWORDS = 16;

/** The same target, whose every connection logs in with what `source` gives at the time. */
export function withCredentials(target: Target, source: CredentialsSource): Target {
  const passwords = [...target.passwords];
  /** Clients that have yet to log in with their current options. */
  const outdated = new WeakSet<Client>();

  /** Resolves to whether they have changed. */
  async function update(client: Client): Promise<boolean> {
    const given = await Promise.resolve().then(source).catch((cause) => {
      throw new Error(`credentials() failed: ${messageOf(cause)}`);
    });
    const options = loginOptionsOf(client);
    const { username = options.username, password } = given ?? {};
    if (typeof given !== "object" || typeof (password ?? "") !== "string") {
      throw new Error("credentials() must give { username, password }");
    }
    if (password && !passwords.includes(password)) {
      passwords.splice(MAX_MASKED_PASSWORDS);
      passwords.unshift(password);
    }
    const changed = username !== options.username || password !== options.password;
    for (const each of [options, ...copiesOf(client)]) Object.assign(each, { username, password });
    return changed;
  }

  function prepare<C extends Client>(client: C): C {
    const connect = client.connect.bind(client);
    const connectOnce = client.connect = once(async () => {
      // Connections end by their "error" event, which is also how BullMQ hears of a failure.
      await update(client).catch((error) => {
        client.emit("error", error);
        throw error;
      });
      // It may have been discarded meanwhile.
      if (client.connect !== connectOnce) throw new Error("Connection is closed.");
      await connect();
    });
    const duplicate = client.duplicate.bind(client) as (...args: unknown[]) => Client;
    client.duplicate = ((...args: unknown[]) => prepare(duplicate(...args))) as never;
    return client;
  }

  return {
    ...target,
    passwords,
    prepare,
    create: async (onReadOnly) => prepare(await target.create(onReadOnly)),
    async logInAgain(client) {
      if (await update(client)) outdated.add(client);
      if (!outdated.has(client)) return;
      const { username, password = "" } = loginOptionsOf(client);
      const args = username ? [username, password] : [password];
      // A subscriber on RESP2 may send nothing else. It logs in anew once the server drops it.
      await Promise.all(primariesOf(client).map((node) => node.call("auth", args)))
        .catch((error) => error.name === "ReplyError" && Promise.reject(error));
      outdated.delete(client);
    },
  };
}

/** A Cluster copies its options when it is constructed, and again for each node, and logs in with those copies. */
function copiesOf(client: Client): object[] {
  if (!client.isCluster) return [];
  const pool = Reflect.get(client, "connectionPool") as { redisOptions: object };
  return [pool.redisOptions, ...(client as Cluster).nodes().map(({ options }) => options)];
}

export function loginOptionsOf(client: Client): RedisCredentials {
  const options = client.isCluster ? (client as Cluster).options.redisOptions : client.options;
  return (options ?? {}) as RedisCredentials;
}
