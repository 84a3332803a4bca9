/**
 * For tests: a fake clock, and the conformance suite for stores.
 *
 * @module
 */

export { type FakeClock, fakeClock } from "./fake_clock.ts";
export { type StoreCase, storeSuite } from "./store_suite.ts";
