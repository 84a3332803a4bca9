import type { CacheEntry } from "lastgood";
import { typeOf } from "./same.ts";

const find = (id: number, org?: string): Promise<User> => fetchUser(id + Number(org));
const cached = cache(find, {
  name: "user",
  ttl: (user, id) => user.name.length + id,
  key: (id, org) => [id, org],
  tags: (id) => [`user:${id}`],
  validate: ({ value }) => value.id > 0,
});
typeOf(cached(1)).is<Promise<User>>(true);
typeOf(await cached.peek(1, "org")).is<CacheEntry<User> | undefined>(true);
typeOf(await cached.refresh(1)).is<User>(true);
typeOf(cached.original).is<typeof find>(true);
typeOf(cache((text: string) => text.length, { name: "n", ttl: 1 })("a")).is<Promise<number>>(true);
typeOf(cache.sync((text: string) => text.length, { ttl: 1 })("a")).is<number>(true);
typeOf(await cache.batch(fetchUsers, { name: "n", ttl: 1 })([1])).is<Map<number, User>>(true);
typeOf(await cache.bucket<User>({ name: "n", ttl: 1 }).get("a")).is<User | undefined>(true);
typeOf(cache.invalidating(saveUser, { tags: (user) => [user.name] })).is<
  (user: User) => Promise<void>
>(true);

class Users {
  org = "a";

  @cache.method({
    name: "n",
    ttl: 1,
    key(this: Users, id: number) {
      return [this.org, id];
    },
  })
  find(id: number): Promise<User> {
    return fetchUser(id);
  }

  @cache.method({ name: "n", ttl: 1, key: "{0}" })
  other(id: number): Promise<User> {
    return fetchUser(id);
  }

  // @ts-expect-error: a cached method returns a promise
  @cache.method({ name: "n", ttl: 1, key: "all" })
  count(): number {
    return 1;
  }
}
typeOf(new Users().find(1)).is<Promise<User>>(true);

// @ts-expect-error: the arguments are those of the function
cached("1");
// @ts-expect-error: and of its helpers
cached.invalidate();
// @ts-expect-error: the value is its result
cached.set("user", 1);
// @ts-expect-error: nothing synchronous happens in the background
cache.sync(() => 1, { ttl: 1, stale: 1 });
