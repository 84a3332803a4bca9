/** What a rate limit allows. */
export interface Quota {
  /** Limiters with the same name and window share their counts. */
  readonly name: string;
  /** The most that one key may take in a window. */
  readonly limit: number;
  /** How long a count lasts, from the key's first call. */
  readonly windowMs: number;
  /** How long a key is refused once it goes past the limit; 0 for no ban. */
  readonly banMs: number;
}

export interface Count {
  readonly allowed: boolean;
  readonly remaining: number;
  /** Until the key's window or ban ends. */
  readonly resetMs: number;
}

/** The counts of one quota. A key's window opens with its first call, and a refusal costs nothing. */
export interface Counters {
  take(key: string, cost: number): Promise<Count>;
  reset(key: string): Promise<void>;
}
