import type { Settings } from "./options.ts";

const DAY =
  /^(?:(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?|((?:1[89]|2\d|99)\d\d)(\d\d)(\d\d))(?:(?:T|,?\s+)(.+))?$/i;
const TIME =
  /^(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*([ap]m)?\s*(?:z|(?:utc|gmt)?(?:([+-])(\d\d)(?::?(\d\d))?)?)$/i;

/** Not `Date.parse`, which guesses, differs between runtimes, and uses the machine's time zone. */
export function toDate(text: string, { dateOrder }: Settings): Date {
  const parts = DAY.exec(text);
  if (!parts) {
    throw new Error("is not a date in digits, such as 2030-01-31 or 2030-01-31T12:00:00Z");
  }
  const given = parts[5] ? parts.slice(5, 8) : [parts[1], parts[3], parts[4]];
  const [year, month, day] = inOrder(given, dateOrder).map(Number);
  const date = new Date(0);
  date.setUTCFullYear(year, month - 1, day);
  if (date.getUTCMonth() !== month - 1 || date.getUTCDate() !== day) {
    const order = given[0].length === 4 ? "" : ` with the option dateOrder: "${dateOrder}"`;
    throw new Error(`is a date that does not exist${order}`);
  }
  return parts[8] ? new Date(date.getTime() + msOf(parts[8])) : date;
}

function inOrder([first, second, third]: string[], dateOrder: Settings["dateOrder"]): string[] {
  if (first.length === 4 && third.length <= 2) return [first, second, third];
  if (!dateOrder) {
    throw new Error(
      'is a date that does not begin with a whole year. Give the option dateOrder, as "dmy" or "mdy"',
    );
  }
  if (third.length !== 4 || first.length > 2) {
    throw new Error("is a date whose year does not have four digits");
  }
  return dateOrder === "dmy" ? [third, second, first] : [third, first, second];
}

/** Since midnight UTC. A time with no zone is in UTC. */
function msOf(text: string): number {
  const parts = TIME.exec(text);
  if (!parts) {
    throw new Error("has a time that is not like 12:00:00, with Z or +01:00 if it has a zone");
  }
  const [, , , , fraction = "", half, sign] = parts;
  const [hour, minute, second, zoneHours, zoneMinutes] = [1, 2, 3, 7, 8].map((i) =>
    Number(parts[i] ?? 0)
  );
  const isHour = half ? hour >= 1 && hour <= 12 : hour < 24;
  if (!isHour || zoneHours > 18 || Math.max(minute, second, zoneMinutes) > 59) {
    throw new Error("has a time that does not exist");
  }
  const hours = half ? hour % 12 + (half.toLowerCase() === "pm" ? 12 : 0) : hour;
  const minutes = 60 * hours + minute - (sign === "-" ? -1 : 1) * (60 * zoneHours + zoneMinutes);
  return 1000 * (60 * minutes + second) + Number(fraction.padEnd(3, "0").slice(0, 3));
}
