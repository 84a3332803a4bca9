import { writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { codeUnder } from "./docs.js";
import { ask } from "./http.js";
import { reservePort } from "./ports.js";
import { start } from "./process.js";
import { until } from "./test.js";

/** nginx in front of a feed, configured as docs/clients.md says. Resolves to the URL for clients. */
export async function startNginxTier(scope, feedUrl) {
  const [port, home] = [await reservePort(scope), scope.directory()];
  const [recipe] = codeUnder("docs/clients.md", "Behind nginx or a CDN");
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) =>
    `${name}_temp_path ${home};`
  );
  writeFileSync(
    join(home, "nginx.conf"),
    `daemon off; master_process off; pid ${home}/pid; ${process.getuid() === 0 ? "user root;" : ""}
    events { worker_connections 10000; }
    http { access_log off; ${paths.join(" ")}
      ${
      recipe.replace("listen 8080", `listen 127.0.0.1:${port} backlog=4096`).replace(
        "http://127.0.0.1:4701",
        new URL(feedUrl).origin,
      )
    }
    }`,
  );
  start(scope, ["nginx", "-e", "stderr", "-p", home, "-c", "nginx.conf"]);
  const url = `http://127.0.0.1:${port}/data`;
  await until(async () => (await ask(url)).status === 400);
  return url;
}
