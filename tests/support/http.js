import { Buffer } from "node:buffer";
import { request } from "node:http";

/** One request with exactly these headers, and its body as sent. `fetch` would add and decode. */
export function ask(url, { body: sent, ...options } = {}) {
  return new Promise((resolve, reject) => {
    request(url, { agent: false, ...options }, async (response) => {
      const chunks = [];
      for await (const chunk of response) chunks.push(chunk);
      const body = Buffer.concat(chunks);
      resolve({ status: response.statusCode, headers: response.headers, body, text: String(body) });
    }).on("error", reject).end(sent);
  });
}

/** Serves a fetch handler on loopback with this runtime's own server, and returns its URL. */
export function serve(scope, handler) {
  const hostname = "127.0.0.1";
  if (globalThis.Bun) {
    const server = Bun.serve({
      hostname,
      port: 0,
      fetch: handler,
      error: () => new Response("", { status: 500 }),
    });
    scope.defer(() => void server.stop(true));
    return `http://${hostname}:${server.port}`;
  }
  const stop = new AbortController();
  const onError = () => new Response("", { status: 500 });
  const server = Deno.serve(
    { hostname, port: 0, signal: stop.signal, onListen() {}, onError },
    handler,
  );
  scope.defer(() => stop.abort());
  return `http://${hostname}:${server.addr.port}`;
}
