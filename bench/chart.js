import { figure } from "./support/figure.js";

const [WIDTH, LABEL, BAR, LINE] = [430, 140, 200, 20];

/** A panel of bars for each row, with the two runtimes of a pair side by side. */
export function chart(pairs) {
  let top = 0;
  const panels = pairs.flatMap((pair) => {
    const drawn = pair.map((row, column) => panel(row, column * WIDTH, top));
    top += (Object.keys(pair[0].results).length + 2) * LINE;
    return drawn;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${
    2 * WIDTH
  } ${top}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
${panels.join("\n")}
</svg>\n`;
}

function panel({ work, runtime, unit, results }, left, top) {
  const longest = Math.max(...Object.values(results).map(({ median }) => median));
  const bars = Object.entries(results).map(([name, { median }], i) => {
    const [y, width] = [(i + 2) * LINE, Math.max(1, Math.round(BAR * median / longest))];
    const fill = name === "lastgood" ? "#245cc4" : "#aab2bc";
    return `<text x="12" y="${y}">${name}</text>` +
      `<rect x="${LABEL}" y="${y - 11}" width="${width}" height="14" fill="${fill}"/>` +
      `<text x="${LABEL + width + 6}" y="${y}">${figure({ median }, unit)}</text>`;
  });
  const title = `${work} (${runtime}): ${unit === "/s" ? "longer" : "shorter"} is better`;
  return `<g transform="translate(${left} ${top})"><text x="12" y="${LINE}" font-weight="bold">${title}</text>
${bars.join("\n")}</g>`;
}
