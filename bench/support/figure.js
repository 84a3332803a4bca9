/** A median to three digits, with its unit and, if there is one, its spread. */
export function figure({ median, spread }, unit) {
  const number = median.toLocaleString("en", { maximumSignificantDigits: 3 });
  const around = spread === undefined ? "" : ` ±${Math.round(50 * spread)}%`;
  return `${number}${unit === "/s" || unit === "%" ? "" : " "}${unit}${around}`;
}
