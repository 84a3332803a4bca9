/** How the mirror of an input stands, as the writer of a derived dataset sees it. */
export interface InputState {
  readonly value: unknown;
  readonly hash: string | undefined;
  /** The value, if it is a table or several. */
  readonly tables: unknown;
  /** Of the value, or of a later one that the mirror cannot use. Unset while there is neither. */
  readonly version: number | undefined;
  /** Grows whenever another version is served, also by a pin. */
  readonly stamp: number;
  /** Grows whenever `staleAt` can have changed. */
  readonly progress: number;
  readonly refusal: Error | undefined;
  readonly staleAt: number;
}
