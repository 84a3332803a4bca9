import type { Context, Env, MiddlewareHandler } from "hono";

/**
 * Hono's own default, under which middleware may read whatever variables the app has.
 *
 * @internal
 */
export type DefaultEnv = Context extends Context<infer E> ? E : never;

// Aliases, because `deno doc --lint` takes the types of a package for private ones.
/** @internal */
export type HonoEnv = Env;
/** @internal */
export type HonoArguments<E extends Env, Path extends string> = [c: Context<E, Path>];
/** @internal */
export type HonoMiddleware<E extends Env, Path extends string> = MiddlewareHandler<E, Path>;
