import assert from "node:assert/strict";
import { decide } from "../../../lib/bg/read/decide.ts";
import { EMPTY, withRecord, withRenewal, withVersion } from "../../../lib/bg/read/state.ts";
import { servedEntry } from "../../../lib/bg/record/served.ts";
import { test } from "../../support/test.js";

const entry = (version, more) => ({ version, stamp: version, hash: `h${version}`, ...more });
const pin = (stamp, version) => ({ stamp, entry: version && entry(version) });

test("the version that a reader should hold", () => {
  const CASES = [
    ["nothing is stored", {}, undefined],
    ["the latest", { latest: entry(2), earlier: [entry(1)] }, 2],
    ["a pin outranks the latest", { latest: entry(2), pin: pin(3, 1) }, 1],
    ["a pin needs no latest", { pin: pin(3, 1) }, 1],
    ["an unpin is no pin", { latest: entry(2), pin: pin(3) }, 2],
  ];
  for (const [name, record, version] of CASES) {
    assert.equal(servedEntry(record)?.version, version, name);
  }
});

const holding = (...versions) =>
  versions.reduce((state, version) => withVersion(state, entry(version), "live"), EMPTY);
const pinned = (state, ...pins) => pins.reduce((state, pin) => withRecord(state, { pin }), state);
const rolling = (state) => pinned(state, { ...pin(3, 1), rollout: { id: 7, version: 2 } });
const refusing = (state, version) => ({ ...state, refusals: [{ version, error: new Error() }] });
const live = (latest, carried) => ({ latest, carried, source: "live", now: 0 });
const saved = (latest, carried) => ({ latest, carried, source: "snapshot", now: 0 });

test("what a mirror does next", () => {
  const CASES = [
    ["empty, and nothing is stored", EMPTY, live(), "stay"],
    ["empty, and there is a version", EMPTY, live(entry(1)), "take 1 live"],
    ["a newer version", holding(1), live(entry(2)), "take 2 live"],
    ["the same version", holding(1), live(entry(1, { stamp: 5 })), "renew 1 live"],
    ["Redis was wiped", holding(1), live(), "renew 1 live"],
    ["Redis went back to a dump", holding(2), live(entry(1)), "stay"],
    ["old content that was loaded anew", holding(2), live(entry(1, { stamp: 3 })), "take 1 live"],
    ["a pin to an older version", pinned(holding(2), pin(3, 1)), live(entry(2)), "take 1 live"],
    ["a publish behind a pin", pinned(holding(1), pin(3, 1)), live(entry(4)), "renew 1 live"],
    [
      "a wipe keeps a pin",
      pinned(holding(1), pin(3, 1), undefined),
      live(entry(4)),
      "renew 1 live",
    ],
    ["an earlier unpin", pinned(holding(1), pin(3, 1), pin(2)), live(entry(4)), "renew 1 live"],
    ["a later unpin", pinned(holding(2, 1), pin(3, 1), pin(4)), live(entry(2)), "take 2 live"],
    ["an unpin, and an old dump", pinned(holding(3, 1), pin(5)), live(entry(2)), "stay"],
    ["a version that it refused", refusing(holding(1), 2), live(entry(2)), "refuse 2"],
    ["the same, with its bytes", refusing(holding(1), 2), live(entry(2), 2), "refuse 2"],
    ["the version after a refused one", refusing(holding(1), 2), live(entry(3)), "take 3 live"],
    ["a roll-out that it is not in", rolling(holding(1)), live(entry(2)), "renew 1 live"],
    [
      "a roll-out that it is in",
      rolling(holding(1)),
      { ...live(entry(2)), trial: 7 },
      "take 2 live",
    ],
    ["an earlier roll-out", rolling(holding(2)), { ...live(entry(2)), trial: 6 }, "take 1 live"],
    ["a snapshot", EMPTY, saved(entry(1), 1), "take 1 snapshot"],
    ["an older snapshot", holding(2), saved(entry(1), 1), "stay"],
    [
      "a snapshot that lacks the pinned version",
      pinned(EMPTY, pin(3, 1)),
      saved(entry(2), 2),
      "stay",
    ],
    ["a value seeded from a snapshot", EMPTY, live(entry(1, { seeded: true })), "take 1 snapshot"],
  ];
  for (const [name, state, news, expected] of CASES) {
    const { action, entry, source } = decide(state, news);
    assert.equal([action, entry?.version, source].filter(Boolean).join(" "), expected, name);
  }
});

test("a mirror's version grows, but for a pin, and its value stays live", () => {
  const again = entry(1, { stamp: 3 });
  assert.equal(withVersion(holding(2), again, "live").held.version, 3);
  assert.equal(withVersion(pinned(holding(2), pin(3, 1)), entry(1), "live").held.version, 1);
  assert.deepEqual(withRenewal(holding(1), again, "snapshot").held, {
    entry: again,
    version: 1,
    isFallback: false,
    source: "live",
  });
});
