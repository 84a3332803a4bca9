// Requests to the page's own URL, and the token that they carry.

export class ServerError extends Error {
  status = 0;
}

let token = sessionStorage.getItem("lastgood") ?? "";

export const hasToken = (): boolean => token !== "";

export function useToken(given: string): void {
  sessionStorage.setItem("lastgood", token = given.replace(/[^!-~]/g, ""));
}

export async function ask<T>(
  method: string,
  query: Record<string, string | number | undefined>,
  signal: AbortSignal,
): Promise<T> {
  const given = Object.entries(query).flatMap(([name, value]) =>
    value === undefined ? [] : [[name, String(value)]]
  );
  const url = `${location.origin}${location.pathname}?${new URLSearchParams(given)}`;
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  const response = await fetch(url, { method, headers, signal }).catch(() => {
    throw new ServerError(
      signal.aborted
        ? "The dashboard's server did not answer in time"
        : "Cannot reach the dashboard's server",
    );
  });
  const body = await response.json().catch(() => ({ error: `HTTP ${response.status}` }));
  if (body.error) throw Object.assign(new ServerError(body.error), { status: response.status });
  return body;
}
