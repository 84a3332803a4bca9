// The entry of the bundle in portable.test.js: a mirror on a feed that the test supplies.
import { systemClock } from "../../lib/base/clock.ts";
import { createMirror } from "../../lib/bg/read/handle.ts";
import { parseRecord } from "../../lib/bg/record/record.ts";
import { defineTable } from "../../lib/bg/table/definition.ts";
import { defaultDecoding, Deserializer } from "../../lib/codec/deserializer.ts";
import { Reporter } from "../../lib/observe/reporter.ts";

/** `stored` has the bytes of the record, of each value and of each part, as arrays of numbers. */
globalThis.read = async (key, stored) => {
  const bytes = (name) => Promise.resolve(new Uint8Array(stored[name]));
  const inContext = (task) => task();
  const { mirror } = createMirror({
    id: key,
    name: { key },
    dataset: key === "table" ? defineTable(key, { key: "id" }) : {},
    serializer: new Deserializer(defaultDecoding, 1e8),
    clock: systemClock,
    reporter: new Reporter(),
    schedules: { dueAfter: () => Infinity, repeat: () => () => {} },
    inContext,
    captureContext: () => inContext,
    feed: {
      now: Date.now,
      record: () => bytes("record").then(parseRecord),
      value: (version) => bytes(version),
      part: ({ id }, index) => bytes(`${id}.${index}`),
    },
  }, { schedule: {}, push: false, freeze: true, indexes: new Map() });
  await mirror.refresh();
  return mirror.get();
};
