declare const brand: unique symbol;

/** The type of {@linkcode notModified}. */
export interface NotModified {
  /** @internal Exists only for the type checker. */
  readonly [brand]: true;
}

/**
 * Return this from a loader to keep the current value and renew its age. It costs the same whatever
 * the value's size. With no value yet, the load fails.
 */
export const notModified: NotModified = Symbol.for("lastgood.notModified") as never;
