/** A Lehmer generator, so that a seed always gives the same numbers, from 0 up to 1. */
export function generator(seed) {
  let state = (Math.abs(seed) * 2654435761) % 2147483646 + 1;
  const random = () => (state = state * 48271 % 2147483647) / 2147483647;
  return Object.assign(random, { pick: (items) => items[Math.floor(random() * items.length)] });
}
