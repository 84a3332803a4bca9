// Tells the totals and footers of a report from its data.

const WORDS =
  "totals?|totale|totalt|totaal|eindtotaal|sum|summa|summe|zwischensumme|gesamt\\p{L}*|ergebnis|razem|итого|всего|合計|合计|総計|总计|小計";
const LABEL = new RegExp(`^((grand|sub|sous)[ -]?)?(${WORDS})( ?:)?$`, "iu");
const LABEL_START = new RegExp(`^((grand|sub|sous)[ -]?)?(${WORDS})(?![\\p{L}\\d_-])`, "iu");
const FIGURE = /^[^\p{L}]*$/u;
const MAX_LABEL_LENGTH = 40;

/** "last" means that the row is no data if it turns out to be the last. */
export type Verdict = "data" | "total" | "last";

export class Totals {
  /** By the place of their column: the sum of its numbers since the last total, and of all. */
  readonly #sums = new Map<number, { recent: number; all: number }>();
  readonly #toNumber: (cell: string) => number;
  #rows = 0;
  #hasHadNoLabel = false;

  /** `toNumber` gives NaN for what is no number. */
  constructor(places: readonly number[], toNumber: (cell: string) => number) {
    for (const place of places) this.#sums.set(place, { recent: 0, all: 0 });
    this.#toNumber = toNumber;
  }

  /** The caller adds each number of a row of data to the sum for its place. */
  sumAt(place: number): { recent: number } | undefined {
    return this.#sums.get(place);
  }

  noteData(cells: readonly string[]): void {
    this.#rows++;
    this.#hasHadNoLabel ||= cells[0] === "";
  }

  judge(cells: readonly string[], followsGap: boolean): Verdict {
    if (this.#rows === 0 || cells.length === 1) return "data";
    if (followsGap && cells.every((cell, i) => i === 0 || cell === "") && cells[0].includes(" ")) {
      return "last";
    }
    const at = cells[0] === "" ? cells.findIndex(Boolean) : 0;
    const label = cells[at];
    if (label.charCodeAt(0) < 65 || label.length > MAX_LABEL_LENGTH || !LABEL_START.test(label)) {
      return at > 0 && !this.#hasHadNoLabel && this.#hasSum(cells) ? "last" : "data";
    }
    const rest = cells.slice(at + 1);
    const isBare = LABEL.test(label) && rest.every((cell) => FIGURE.test(cell));
    const isCertain = (this.#rows > 1 && this.#hasSum(cells)) ||
      (isBare && /^(sub|sous|grand|zwischen)/i.test(label));
    if (!isCertain) return isBare && rest.some((cell) => /\d/.test(cell)) ? "last" : "data";
    for (const sum of this.#sums.values()) [sum.all, sum.recent] = [sum.all + sum.recent, 0];
    return "total";
  }

  /** To the cent, since a report rounds its total. */
  #hasSum(cells: readonly string[]): boolean {
    return [...this.#sums].some(([place, { recent, all }]) => {
      const figure = cells[place] ? this.#toNumber(cells[place]) : NaN;
      return figure !== 0 && [recent, all + recent].some((sum) => Math.abs(figure - sum) < 0.011);
    });
  }
}
