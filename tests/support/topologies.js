import { startRedis } from "./redis.js";
import { until } from "./test.js";

export async function startReplica(scope, primary) {
  const replica = await startRedis(scope, { config: [`replicaof 127.0.0.1 ${primary.port}`] });
  await until(async () => /master_link_status:up/.test(await replica.call("INFO", "replication")));
  return replica;
}

export async function startSentinel(scope) {
  const primary = await startRedis(scope);
  const replica = await startReplica(scope, primary);
  const sentinel = await startRedis(scope, {
    sentinel: true,
    config: [
      `sentinel monitor main 127.0.0.1 ${primary.port} 1`,
      "sentinel down-after-milliseconds main 1000",
    ],
  });
  await until(async () =>
    (await sentinel.call("SENTINEL", "REPLICAS", "main")).flat().includes("ok")
  );
  return {
    primary,
    replica,
    sentinel,
    options: { name: "main", sentinels: [{ host: "127.0.0.1", port: sentinel.port }] },
  };
}

/** Three shards. The first has a replica. */
export async function startCluster(scope) {
  const config = [
    "cluster-enabled yes",
    "cluster-node-timeout 1500",
    "cluster-replica-validity-factor 0",
  ];
  const nodes = await Promise.all([0, 1, 2, 3].map(() => startRedis(scope, { config })));
  const [shards, replica] = [nodes.slice(0, 3), nodes[3]];
  for (const [i, node] of nodes.entries()) {
    await node.call("CLUSTER", "SET-CONFIG-EPOCH", i + 1);
    const slots = Array.from({ length: 16384 }, (_, slot) => slot).filter((slot) =>
      Math.floor(slot / 5462) === i
    );
    if (slots.length > 0) await node.call("CLUSTER", "ADDSLOTS", ...slots);
  }
  for (const node of nodes.slice(1)) await node.call("CLUSTER", "MEET", "127.0.0.1", nodes[0].port);
  await until(async () =>
    replica.call("CLUSTER", "REPLICATE", await shards[0].call("CLUSTER", "MYID"))
  );
  for (const node of nodes) {
    await until(async () => /cluster_state:ok/.test(await node.call("CLUSTER", "INFO")));
    await until(async () => /slave/.test(await node.call("CLUSTER", "NODES")));
  }
  await until(async () => /master_link_status:up/.test(await replica.call("INFO", "replication")));
  return { shards, replica };
}
