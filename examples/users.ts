// A cached look-up that a write invalidates, and that outlives its database. Needs no Redis.
import { createService } from "lastgood";

const database = { up: true, queries: 0, names: new Map([[1, "Ada"]]) };
const { cache, close } = createService({ logger: false });

const getName = cache((id: number) => {
  database.queries++;
  return database.up ? Promise.resolve(database.names.get(id)) : Promise.reject(new Error("down"));
}, { name: "name", ttl: "5m", staleIfError: "1h", tags: (id) => [`user:${id}`] });

const rename = cache.invalidating((id: number, name: string) => void database.names.set(id, name), {
  tags: (id) => [`user:${id}`],
});

await Promise.all(Array.from({ length: 100 }, () => getName(1)));
console.log(`100 calls, ${database.queries} query`);

await rename(1, "Grace");
console.log(`After the write: ${await getName(1)}`);

await getName.expire(1);
database.up = false;
console.log(`Expired, with the database down: ${await getName(1)}`);

await close();
