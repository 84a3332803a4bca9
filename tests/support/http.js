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
