import { createService, defineDataset } from "lastgood";
import { z } from "zod";
import { typeOf } from "./same.ts";

const { bg, lock } = createService();
const every = "1s";
const count = defineDataset<number>("count");
const user = defineDataset("user", { schema: z.object({ name: z.string() }) });

typeOf(bg.read(count).get()).is<number | undefined>(true);
typeOf((await bg.read(count).ready()).get()).is<number>(true);
typeOf(bg.read(count, { fallback: 0 }).get()).is<number>(true);
typeOf(bg.read(user, { select: ({ name }) => name, fallback: "" }).get()).is<string>(true);
typeOf(bg.read(count, { fallback: null }).get()).is<number | null>(true);
typeOf(bg.read<number>("count", { fallback: 0 }).get()).is<number>(true);
typeOf(bg.read(fx, { fallback: {} }).get()).is<Rates>(true);
typeOf(bg.read<Date>("date").get()).is<Date | undefined>(true);
typeOf(bg.read("unknown").get()).is<unknown>(true);
typeOf(bg.load("list", () => Promise.resolve(["a"]), { every }).get()).is<string[] | undefined>(
  true,
);
typeOf(bg.load("list", () => ["a"], { every, select: (list) => list.length }).get()).is<
  number | undefined
>(true);
typeOf(bg.load("text", ({ signal }) => String(signal), { every, fallback: "" }).get()).is<string>(
  true,
);
typeOf(await lock("name", () => 1n + 1n)).is<bigint>(true);
bg.write(count, ({ previous = 0 }) => previous + 1, { every, validate: (next) => next > 0 });
bg.pause(user);

// @ts-expect-error: the loader must return the dataset's type
bg.write(count, () => "one", { every });
