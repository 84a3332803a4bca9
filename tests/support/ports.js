import { createServer } from "node:net";

function listen(port) {
  return new Promise((resolve) => {
    const server = createServer().once("error", () => resolve());
    server.listen(port, "127.0.0.1", () => resolve(server));
  });
}

/**
 * A port that stays ours while its server restarts: it is below the range that the system hands
 * out, and other test processes keep off it because we hold the port 5,000 below.
 */
export async function reservePort(scope) {
  while (true) {
    const port = 15_000 + Math.floor(Math.random() * 5000);
    const marker = await listen(port - 5000);
    if (!marker) continue;
    scope.defer(() => new Promise((resolve) => marker.close(resolve)));
    // Redis Cluster also needs the port 10,000 above.
    const probes = await Promise.all([listen(port), listen(port + 10_000)]);
    await Promise.all(probes.map((probe) => probe && new Promise((done) => probe.close(done))));
    if (probes.every(Boolean)) return port;
  }
}
