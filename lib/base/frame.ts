import { printable } from "./text.ts";

/** The folder that holds our own code, as sources or as the chunks of dist/. A user's bundle has none. */
const ROOT =
  /^\s*at (?:.* \()?(?:file:\/\/)?(.*)(?:lib[\\/]base[\\/]frame\.ts|lastgood-chunk-\w+\.js)/m
    .exec(new Error().stack ?? "")?.[1];
const NOT_THE_USERS = /[\\/]node_modules[\\/]|[( ](node|ext|bun|internal|native):|jsr\.io/;
const MAX_LENGTH = 200;

/** The top frame of the user's own code in an error's stack, or in that of its cause. */
export function userFrameOf(thrown: unknown, depth = 0): string | undefined {
  try {
    const { stack, message, cause } = thrown as Error;
    // A message may hold anything, lines that look like frames too.
    const frame = String(stack).replace(message, "").split("\n").find((line) =>
      /^\s+at .*:\d+:\d+\)?$/.test(line) && !NOT_THE_USERS.test(line) &&
      !(ROOT && ["lib", "jobs", "lastgood-"].some((start) => line.includes(ROOT + start)))
    );
    if (!frame) return depth < 3 ? userFrameOf(cause, depth + 1) : undefined;
    const text = frame.trim().slice(3).replace("file://", "").replace(/:\/\/[^\s/]*@/, "://***@")
      .replace(/\?[^\s:]*/, "");
    return printable(text.length > MAX_LENGTH ? `…${text.slice(-MAX_LENGTH)}` : text);
  } catch {
    return undefined;
  }
}
