/** A small value. Every benchmark's loop sums `one`. */
export const user = (id) => ({ one: 1, id, name: `user ${id}` });

/** Plain rows of about this many bytes as JSON. */
export function rows(bytes) {
  return Array.from({ length: Math.round(bytes / 104) }, (_, id) => ({
    id,
    name: `product ${(Math.imul(id, 2654435761) >>> 0).toString(36)}`,
    price: (id * 7919 % 100_000) / 100,
    active: id % 3 > 0,
    tags: ["a", `t${id % 50}`],
    size: { w: id % 9 },
  }));
}
