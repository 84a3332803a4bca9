import { rm } from "node:fs/promises";
import process from "node:process";
import S3rver from "@20minutes/s3rver";

const server = new S3rver(JSON.parse(process.argv[2]));
// s3rver overwrites a file in place, where S3 replaces an object whole. Taking turns makes up for it.
const turns = new Map();
server.middleware.unshift(async ({ path, res }, next) => {
  const before = turns.get(path);
  turns.set(path, Promise.all([before, new Promise((resolve) => res.on("close", resolve))]));
  await before;
  await next();
});
// It also removes a folder that a delete has emptied, which fails any other request that is in it.
server.store.deleteObject = (bucket, key) =>
  Promise.all(
    ["object", "object.md5", "metadata.json"].map((part) =>
      rm(server.store.getResourcePath(bucket, key, part), { force: true })
    ),
  );
await server.run();
