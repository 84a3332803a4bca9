import { createServer, type IncomingMessage } from "node:http";
import type { AddressInfo } from "node:net";
import { pipeline } from "node:stream/promises";
import { messageOf } from "../base/errors.ts";
import { type Handler, text } from "../http/handler.ts";
import { show } from "../base/text.ts";
import { UsageError } from "./args.ts";
import type { Invocation } from "./invocation.ts";

export function addressOf(run: Invocation, defaultPort = ""): { host: string; port: number } {
  const port = run.flag("port") ?? defaultPort;
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65535) {
    throw new UsageError(`Cannot use ${show(port)} as --port: expected a number up to 65535`);
  }
  return { host: run.flag("host")?.replace(/^\[|\]$/g, "") ?? "127.0.0.1", port: Number(port) };
}

/** Serves on node:http, which every runtime has, and resolves to the URL. Bodies are not read. */
export function listen(
  { host, port }: { host: string; port: number },
  handler: Handler<[{ incoming: IncomingMessage }]>,
): Promise<string> {
  const server = createServer(async (incoming, outgoing) => {
    let response: Response;
    const gone = new AbortController();
    outgoing.once("close", () => gone.abort());
    try {
      const { url, method, headers } = incoming;
      const init = { method, headers: headers as Record<string, string>, signal: gone.signal };
      response = await handler(new Request(`http://localhost${url}`, init), { incoming });
    } catch {
      response = text(400, "Bad request");
    }
    outgoing.writeHead(response.status, Object.fromEntries(response.headers));
    // It fails if the client has gone.
    await pipeline(response.body ?? [], outgoing).catch(() => {});
  });
  return new Promise((resolve, reject) => {
    server.on("error", (error: Error & { code?: string }) => {
      const reason = error.code === "EADDRINUSE" ? "it is in use" : messageOf(error);
      reject(new Error(`Cannot listen on port ${port} of ${host}: ${reason}`));
    });
    server.listen(port, host, () => {
      const { port } = server.address() as AddressInfo;
      resolve(`http://${host.includes(":") ? `[${host}]` : host}:${port}`);
    });
  });
}
