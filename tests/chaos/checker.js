/** Returns the broken guarantees in a chaos run's log, each as a sentence. */
export function check(log) {
  const loads = loadsOf(log);
  return [
    ...checkReads(log, loads),
    ...checkFence(log, loads),
    ...checkSources(log),
    ...checkCalls(log),
    ...checkWrites(log),
    ...checkHealing(log),
    ...checkBusyTable(log),
    ...log.filter(({ type }) => type === "half a change").map(({ process }) =>
      `G6: ${process} held tables of different versions`
    ),
  ];
}

function loadsOf(log) {
  const loads = new Map();
  const running = new Map();
  for (const event of log) {
    if (event.key === "derived" || event.key === "books") continue;
    const slot = `${event.process} ${event.key}`;
    if (event.type === "began") {
      loads.set(event.id, { ...event, beganAt: event.at });
      running.set(slot, loads.get(event.id));
    } else if (event.type === "returned") {
      loads.get(event.id).returnedAt = event.at;
    } else if (event.type === "load:success") {
      Object.assign(running.get(slot), { version: event.version, publishedAt: event.at });
    } else if (event.type === "load:failure" && running.has(slot)) {
      // After UNAVAILABLE the publish may have happened all the same.
      running.get(slot).refused = event.error.code !== "UNAVAILABLE";
    }
    if (event.type === "load:success" || event.type === "load:failure") running.delete(slot);
  }
  return loads;
}

function* checkReads(log, loads) {
  const previous = new Map();
  for (const read of log.filter(({ type }) => type === "read")) {
    const who = `${read.process}'s mirror of ${read.key}`;
    const before = previous.get(who);
    const load = loads.get(read.id);
    if (read.error) yield `G1: ${who} threw: ${read.error.message}`;
    else if (!read.id && before) yield `G2: ${who} was empty after it had a value`;
    if (read.torn) yield `G6: ${who} held rows of different versions`;
    if (!read.id) continue;
    if (!load?.valid || load.refused) yield `G5: ${who} served ${read.id}, which was refused`;
    const older = load?.returnedAt < loads.get(before?.id)?.beganAt;
    if (read.version < before?.version || older) yield `G3: ${who} went back to ${read.version}`;
    previous.set(who, read);
  }
}

/** A load must not publish if a later one had begun before it returned. */
function* checkFence(log, loads) {
  const published = [...loads.values()].filter(({ version }) => version);
  const restores = log.filter(({ fault }) => fault === "restore a dump");
  for (const load of published) {
    const successor = published.find((other) =>
      other.key === load.key && other.version > load.version && other.beganAt < load.returnedAt
    );
    // A dump from between the two claims undoes the second.
    const undone = restores.some(({ at }) =>
      at > successor?.beganAt - 1000 && at < load.publishedAt
    );
    if (successor && !undone) yield `G3: ${load.process} published ${load.version} past the fence`;
  }
}

function* checkSources(log) {
  for (const { type, process, checkpoint, previous, ids } of log) {
    if (type === "littered") yield "G12: segments of the table were left behind";
    if (type === "began" && checkpoint !== previous) {
      yield `Checkpoint: ${process} was given ${checkpoint} with the value ${previous}`;
    } else if (type === "listed" && new Set(ids).size < ids.length) {
      yield `Publish: ${process} saw one that was applied twice`;
    }
  }
}

function* checkCalls(log) {
  const invalidations = new Map();
  for (const event of log) {
    const { type, process, face, key, from, value, error } = event;
    const own = invalidations.get(`${process} ${key}`) ?? [];
    if (type === "invalidated") {
      invalidations.set(`${process} ${key}`, [event, ...own].slice(0, 10));
    }
    if (type !== "called") continue;
    if (error || value.key !== key) {
      yield `G11: a call in ${process} failed: ${error?.message ?? "wrong value"}`;
      continue;
    }
    const before = own.filter(({ only = face, at }) => only === face && at < from);
    if (before.some((change) => value.loadedFrom < change.from)) {
      yield `G10: at ${from}, ${process}'s ${face} cache gave a value from before its invalidation`;
    }
  }
}

/** From when Redis was stopped until it had loaded an older dump. That brings back the tokens, but not the entries since. */
function restoresIn(log) {
  const losses = log.filter(({ type }) => type === "lost");
  return log.filter(({ type }) => type === "restoring").map(({ at }) => ({
    from: at,
    at: losses.find((loss) => loss.from <= at && loss.at >= at)?.at ?? Infinity,
  }));
}

function* checkWrites(log) {
  const restores = restoresIn(log);
  const winners = new Map();
  for (const event of log) {
    const { type, process, written, values, slot, at } = event;
    if (type === "read back" && values.some((value) => value !== written)) {
      yield `Set: at ${at}, ${process} read back ${values} after it wrote ${written}`;
    }
    if (type !== "won") continue;
    // With another token, the cache has been cleared or Redis wiped since the first win.
    const first = winners.get(`${slot} ${event.token}`);
    winners.set(`${slot} ${event.token}`, event);
    if (!first) continue;
    const [from, to] = [Math.min(first.from, event.from), Math.max(first.at, at)];
    if (!restores.some((restore) => restore.from <= to && restore.at >= from)) {
      yield `ifAbsent: ${first.process} and ${process} both won ${slot}`;
    }
  }
}

function* checkHealing(log) {
  for (const { ms, boundMs, waitingFor, cause } of log.filter(({ type }) => type === "healed")) {
    const why = cause ? `. ${cause}` : "";
    if (ms > boundMs) {
      yield `G4: ${ms} ms after the last fault, still waiting for ${waitingFor}${why}`;
    }
  }
}

function* checkBusyTable(log) {
  for (const { type, process, which, last, ms, boundMs } of log) {
    if (type === "gap") {
      yield `G3: at change ${last}, ${process}'s ${which} lacked an acknowledged one`;
    }
    if (type === "lag" && ms > boundMs) yield `G17: the busy table's ${which} was ${ms} ms behind`;
  }
}

/** Returns the breaches of G15 in the log of a fleet that rolls versions out. */
export function checkRollouts(log) {
  const all = (type) => log.filter((event) => event.type === type);
  const poisoned = all("held").filter(({ effect }) => effect);
  const poison = new Set(poisoned.map(({ version }) => version));
  const breaches = [
    ...all("crash").map(({ process, stderr }) => `${process} crashed: ${stderr}`),
    ...all("saved").map(({ id }) => `G15: ${id} reached a snapshot`),
    ...poisoned.filter(({ canary, isFirst }) => !canary || isFirst)
      .map(({ id, process }) => `G15: ${id} was served as stable to ${process}`),
    ...[...all("rollout:done"), ...all("rollout:step").filter(({ step }) => step > 1)]
      .filter(({ version }) => poison.has(version))
      .map(({ version }) => `G15: the poisoned version ${version} passed a step`),
    ...all("landed").filter(({ ms, boundMs }) => ms > boundMs)
      .map(({ ms }) => `G15: good data had not landed ${ms} ms after the faults ended`),
  ];
  // Its step has one reader. After a loss of data the steps start again, which may cost one more.
  for (const id of new Set(poisoned.map(({ id }) => id))) {
    const victims = poisoned.filter((each) => each.id === id);
    const losses = all("lost").filter(({ from, at }) =>
      at > victims[0].at && from < victims.at(-1).at
    );
    if (victims.length > 1 + losses.length) {
      breaches.push(`G15: ${id} reached ${victims.length} readers`);
    }
  }
  return [...new Set(breaches)];
}
