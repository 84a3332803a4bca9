// It ships no types, and @types/redlock does not accept ioredis 6. lease.ts describes what we use.
declare module "redlock";
