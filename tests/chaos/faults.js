import { setTimeout as sleep } from "node:timers/promises";

/**
 * Each fault takes the fleet, a member of it and `hold`, which waits for as long as the fault lasts.
 * `on` names what it occupies, since one thing suffers one fault at a time.
 * `loses` marks those after which Redis lacks data that it had.
 */
export const FAULTS = {
  "kill a process": {
    on: "member",
    run: async (_, member, hold) => (await member.agent.kill(), await hold(), member.start()),
  },
  "pause a process": {
    on: "member",
    async run(_, { agent }, hold) {
      agent.signal("SIGSTOP");
      await hold();
      agent.signal("SIGCONT");
    },
  },
  "kill a worker as it uploads": {
    on: "member",
    async run({ note }, member, hold) {
      const { proxy, agent } = member;
      proxy.onData = (data) => {
        if (data.length < 10_000 || !data.includes(":segment:")) return;
        proxy.onData = undefined;
        note({ type: "killed in mid-upload" });
        agent.kill();
      };
      await hold();
      proxy.onData = undefined;
      await agent.kill();
      await member.start();
    },
  },
  "stall a loader": {
    on: "member",
    // A worker's next load blocks its event loop for longer than the lease.
    async run(_, { agent }, hold) {
      await agent.run((context) => context.stallMs = 2300);
      await hold();
      await agent.run((context) => context.stallMs = 0);
    },
  },
  "partition a process": {
    on: "proxy",
    run: async (_, { proxy }, hold) => (proxy.partition(), await hold(), proxy.heal()),
  },
  "delay a process": {
    on: "proxy",
    run: async (_, { proxy }, hold) => (proxy.delayMs = 300, await hold(), proxy.heal()),
  },
  "cut connections": { on: "proxy", run: (_, { proxy }) => proxy.cut() },
  "refuse a subscriber": {
    on: "proxy",
    async run(_, { proxy }, hold) {
      proxy.refuse = true;
      proxy.cut(({ subscriber }) => subscriber);
      await hold();
      proxy.heal();
    },
  },
  "flush Redis": { on: "redis", loses: true, run: ({ redis }) => redis.call("FLUSHALL") },
  "lose the leases": {
    on: "redis",
    run: ({ redis }) => redis.call("DEL", "lastgood:default:lease:{fast}"),
  },
  "freeze Redis": {
    on: "redis",
    run: async ({ redis }, _, hold) => (redis.freeze(), await hold(), redis.thaw()),
  },
  "restart Redis empty": {
    on: "redis",
    loses: true,
    run: async (
      { redis },
      _,
      hold,
    ) => (await redis.stop(), await hold(), redis.restart({ empty: true })),
  },
  "restore a dump": {
    on: "redis",
    loses: true,
    async run({ redis, note }, _, hold) {
      await redis.call("SAVE");
      await hold();
      note({ type: "restoring", fault: "restore a dump" });
      await redis.restart();
    },
  },
  "restart Redis slowly": {
    on: "redis",
    loses: true,
    // It accepts connections while it loads the dump, and answers LOADING for about a second.
    async run({ redis, note }, _, hold) {
      await redis.call("SAVE");
      await hold();
      note({ type: "restoring", fault: "restore a dump" });
      await redis.restart({
        args: ["--key-load-delay", "10000", "--loading-process-events-interval-bytes", "1024"],
      });
    },
  },
};

/** One round of overlapping faults. It resolves when the last has ended. */
export async function dealFaults(fleet, names, random, { count, maxGapMs }) {
  const { redis, members, note } = fleet;
  const busy = new Map();
  for (let i = 0; i < count; i++) {
    const [name, member] = [random.pick(names), random.pick(members)];
    const [holdMs, gapMs] = [50 + random() ** 2 * 3000, random() * maxGapMs];
    const { on, run, loses } = FAULTS[name];
    const victim = { member, proxy: member.proxy, redis }[on];
    await busy.get(victim);
    note({ type: "fault", name });
    const from = Date.now();
    const running = Promise.resolve(run(fleet, member, () => sleep(holdMs)));
    busy.set(victim, running.then(() => loses && note({ type: "lost", from })));
    await sleep(gapMs);
  }
  await Promise.all(busy.values());
}
