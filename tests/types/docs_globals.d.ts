// What code in the docs may use without declaring it.
type Rates = Record<string, number>;
declare const service: import("lastgood").Service;
declare const bg: typeof service.bg;
declare const fx: import("lastgood").Dataset<Rates>;
declare function fetchRates(signal?: AbortSignal): Promise<Rates>;
