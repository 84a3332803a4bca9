// What the processes of a chaos run do. Each function is sent to an agent, so it closes over nothing.

export function work(context) {
  const { bg, emit, sleep } = context;
  for (const [key, every] of [["fast", "200ms"], ["daily", "1d"]]) {
    bg.write(key, async ({ previous, checkpoint, setCheckpoint }) => {
      const value = { id: crypto.randomUUID(), valid: Math.random() > 0.1 };
      emit("began", { key, ...value, checkpoint, previous: previous?.id });
      setCheckpoint(value.id);
      await sleep(Math.random() * 400);
      if (context.stallMs) {
        emit("stalled", { key });
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, context.stallMs);
        context.stallMs = 0;
      }
      if (Math.random() < 0.1) throw new Error("the origin failed");
      emit("returned", { key, id: value.id });
      // Every other value is too large to ride in a message.
      return {
        ...value,
        noise: crypto.getRandomValues(new Uint8Array(Math.random() < 0.5 ? 9 : 30_000)),
      };
    }, { every, retry: { delay: "100ms", maxDelay: "300ms" }, validate: ({ valid }) => valid });
  }
  bg.write("derived", async ({ inputs }) => (await sleep(Math.random() * 200), inputs.list), {
    inputs: { list: "list" },
    retry: { delay: "100ms", maxDelay: "300ms" },
  });
}

/**
 * A table in which every version has 3,000 rows that sum to zero, and a row that names its load.
 * Most loads move an amount between a few rows. Some change them all, and so upload many parts.
 * There is a plain one, and a packed one whose changes are large enough to bring new bases.
 */
export function workOnTable(context, key) {
  const { bg, emit, lastgood: { changes, defineTable } } = context;
  const row = (id, amount) => ({ id, amount, noise: String(Math.random()).repeat(20) });
  bg.write(
    defineTable(key, { key: "id", packed: key === "packed" }),
    ({ previous, checkpoint, setCheckpoint }) => {
      const load = { id: "load", amount: 0, name: crypto.randomUUID(), valid: Math.random() > 0.1 };
      const about = { key, id: load.name };
      emit("began", {
        ...about,
        valid: load.valid,
        checkpoint,
        previous: previous?.get("load").name,
      });
      setCheckpoint(load.name);
      const [from, count] = [Math.floor(Math.random() * 2800), key === "packed" ? 160 : 2];
      const moved = (_, i) => row(from + i, previous.get(from + i).amount + (i % 2 ? 1 : -1));
      const rows = !previous || Math.random() < 0.2
        ? [load, ...Array.from({ length: 3000 }, (_, id) => row(id, id % 2 ? 5 : -5))]
        : changes({
          put: [load, ...Array.from({ length: count }, moved)],
        });
      emit("returned", about);
      return rows;
    },
    {
      every: "300ms",
      retry: { delay: "100ms", maxDelay: "300ms" },
      validate: (next) => next.get("load").valid,
    },
  );
}

/** Two tables whose amounts sum to zero, though neither's do alone. Each load changes both. */
export function workOnTables(context) {
  const { bg, lastgood: { changes, defineTables } } = context;
  const books = defineTables("books", {
    tables: { debits: { key: "id" }, credits: { key: "id" } },
  });
  bg.write(books, ({ previous }) => {
    const [id, amount] = [Math.floor(200 * Math.random()), Math.floor(1e6 * Math.random())];
    const rows = (amount) => previous ? changes({ put: [{ id, amount }] }) : [{ id, amount }];
    return { debits: rows(amount), credits: rows(-amount) };
  }, { every: "300ms", retry: { delay: "100ms", maxDelay: "300ms" } });
}

export function readTables({ bg, emit, mirrors, lastgood: { defineTables } }) {
  const books = defineTables("books", {
    tables: { debits: { key: "id" }, credits: { key: "id" } },
  });
  const sorted = { amount: "amount" };
  mirrors.books = bg.read(books, {
    every: "1h",
    tables: { debits: { sorted }, credits: { sorted } },
  });
  mirrors.books.onChange(({ debits, credits }) => {
    const rows = [debits, credits].flatMap((table) => table.range("amount"));
    if (rows.reduce((sum, { amount }) => sum + amount, 0) !== 0) emit("half a change");
  });
}

export function readTable(context, key) {
  const { bg, emit, lastgood: { defineTable } } = context;
  const indexes = { owes: ({ amount }) => amount < 0 };
  const mirror = context.mirrors[key] = bg.read(
    defineTable(key, { key: "id", packed: key === "packed" }),
    {
      every: "1h",
      indexes,
    },
  );
  mirror.onChange((table) => {
    const rows = [true, false].flatMap((owes) => table.where("owes", owes));
    const torn = rows.length !== 3001 || rows.reduce((sum, { amount }) => sum + amount, 0) !== 0;
    emit("read", {
      key,
      id: table.get("load").name,
      version: mirror.status().version,
      torn,
      count: 1,
    });
  });
}

/** Adds ids to a list that has no loader, for as long as `publishing` is set. */
export function publish(context) {
  const { bg, emit, sleep } = context;
  context.derived = bg.read("derived", { every: "1h" });
  bg.read("list", { every: "1h" }).onChange((ids) => emit("listed", { ids }));
  const options = { timeout: "3s" };
  context.append = (id) =>
    bg.publish("list", (ids) => [...ids.slice(-9), id], options).catch((error) =>
      error.code === "NOT_FOUND" ? bg.publish("list", [id], options) : Promise.reject(error)
    );
  (async () => {
    while (true) {
      await sleep(Math.random() * 600);
      if (!context.publishing) continue;
      await (context.appending = context.append(crypto.randomUUID()).then(
        () => emit("appended"),
        (error) => emit("not appended", { error }),
      ));
    }
  })();
}

/** Reads every 5 ms and at every change. Equal reads in a row are reported as one, with a count. */
export function read(context) {
  const { bg, emit } = context;
  context.mirrors = {};
  for (const key of ["fast", "daily"]) {
    const mirror = context.mirrors[key] = bg.read(key, { every: "1h" });
    let last;
    let count = 0;
    const look = () => {
      let seen;
      try {
        seen = { id: mirror.get()?.id, version: mirror.status().version };
      } catch (error) {
        seen = { error };
      }
      if (++count < 200 && JSON.stringify(seen) === last) return;
      emit("read", { key, ...seen, count });
      [last, count] = [JSON.stringify(seen), 0];
    };
    mirror.onChange(look);
    setInterval(look, 5);
  }
}

/** Calls a cached function, a batch and a nested cache without pause, and now and then invalidates. */
export function call(context) {
  const { cache, emit, sleep } = context;
  const load = async (key) => {
    const value = { key, loadedFrom: Date.now() };
    await sleep(Math.random() * 100);
    return value;
  };
  const options = { ttl: "3s", stale: "1s", tags: (key) => [`t${key}`] };
  const plain = context.cached = cache(load, { name: "plain", ...options });
  const inner = cache(load, { name: "inner", ...options });
  const nested = cache((key) => inner(key), { name: "nested", ...options });
  const loadMany = async (keys) =>
    new Map((await Promise.all(keys.map(load))).map((value) => [value.key, value]));
  const many = cache.batch(loadMany, { name: "batch", ...options });
  const faces = { plain, nested, batch: async (key) => (await many([0, 1])).get(key) };

  for (const key of [0, 1]) {
    for (const [face, f] of Object.entries(faces)) {
      (async () => {
        while (true) {
          const from = Date.now();
          await f(key).then(
            (value) => emit("called", { face, key, from, value }),
            (error) => emit("called", { face, key, error }),
          );
          await sleep(100);
        }
      })();
    }
    setInterval(async () => {
      if (Math.random() > 0.3) return;
      const from = Date.now();
      const only = from % 2 ? "plain" : undefined;
      await (only ? plain.invalidate(key) : cache.invalidateTags([`t${key}`]));
      emit("invalidated", { only, key, from });
    }, 500);
  }
}

/** Overwrites keys of its own and reads them back, and races the others for each half second. */
export async function write(context) {
  const { cache, emit, sleep } = context;
  const bucket = cache.bucket({ name: "bucket", ttl: "1m", memory: false });
  // Every clear and every wipe gives the mark of all entries a new token. A win notes the one that it had.
  const { internalsOf } = await context.importLib("service/internals.ts");
  const { steps } = internalsOf(context.service).backend.cache;
  const commit = steps.commit.bind(steps);
  let token;
  steps.commit = (commits) => {
    token = commits.findLast(({ ifValue }) => ifValue !== undefined)?.ifTokens[0] ?? token;
    return commit(commits);
  };
  const keys = [crypto.randomUUID(), crypto.randomUUID()];
  (async () => {
    for (let written = 1;; written++) {
      if (written % 2) await bucket.setMany(keys.map((key) => [key, written]));
      else await Promise.all(keys.map((key) => bucket.set(key, written)));
      emit("read back", { written, values: [...(await bucket.getMany(keys)).values()] });
      const from = Date.now();
      const slot = Math.floor(from / 500);
      await bucket.set(slot, 0, { ifAbsent: true }).then(
        (won) => won && emit("won", { slot, from, token }),
        (error) => error.code === "UNAVAILABLE" || emit("called", { error }),
      );
      await sleep(200);
    }
  })();
}

export async function feed(context, { port }) {
  const { serveFeed } = await context.importLib("http/mod.ts");
  const { listen } = await context.importLib("cli/server.ts");
  await listen(
    { host: "127.0.0.1", port },
    serveFeed(context.service, { datasets: ["fast", "daily", "table", "packed", "books"] }),
  );
}

/** Puts a client in the place of `bg`, so that the readers' roles run over HTTP. */
export async function client(context, { url, snapshots }) {
  const { connect } = await context.importLib("client/mod.ts");
  const { fileStore } = await context.importLib("stores/mod.ts");
  context.bg = connect(url, { snapshots: fileStore(snapshots) });
}
