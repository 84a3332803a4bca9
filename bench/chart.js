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

/** The slowest request of each moment, for each way of updating the data, on one scale. */
export function latencyChart(pair) {
  const [HEIGHT, LEFT, PLOT] = [84, 12, WIDTH - 24];
  const names = { lastgood: "table" };
  const highest = Math.max(...pair.flatMap(({ peaks }) => Object.values(peaks).flat()));
  const panels = pair.flatMap(({ runtime, peaks, results }, column) =>
    Object.entries(peaks).map(([way, all], i) => {
      const points = all.map((ms, x) =>
        `${(LEFT + PLOT * x / all.length).toFixed(1)},${
          (LINE + 6 + HEIGHT * (1 - ms / highest)).toFixed(1)
        }`
      );
      const label = `${names[way] ?? way} (${runtime}): p99 ${figure(results[way], "ms")}`;
      return `<g transform="translate(${column * WIDTH} ${LINE + i * (HEIGHT + 2 * LINE)})">` +
        `<text x="${LEFT}" y="${LINE}" font-weight="bold">${label}</text>` +
        `<rect x="${LEFT}" y="${LINE + 6}" width="${PLOT}" height="${
          HEIGHT + 2
        }" fill="#f3f5f7"/>` +
        `<polyline points="${points.join(" ")}" fill="none" stroke-width="1.5" stroke="${
          way in names ? "#245cc4" : "#6b7480"
        }"/></g>`;
    })
  );
  const title =
    `HTTP latency over ${pair[0].seconds} s while 1% of 135,000 rows change each second. ` +
    `Every panel goes from 0 to ${Math.round(highest)} ms.`;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${2 * WIDTH} ${
    LINE + 3 * (HEIGHT + 2 * LINE)
  }" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
<text x="${LEFT}" y="${LINE - 2}">${title}</text>
${panels.join("\n")}
</svg>\n`;
}

/** The share of requests that failed in each half second, for each run. `marks` names moments. */
export function failureChart(runs, marks) {
  const [HEIGHT, LEFT, PLOT, SECONDS] = [100, 48, WIDTH - 64, 14];
  const [top, xOf] = [2.5 * LINE, (seconds) => (LEFT + PLOT * seconds / SECONDS).toFixed(1)];
  const failedShare = (requests) =>
    requests.filter(({ isFailed }) => isFailed).length / Math.max(1, requests.length);
  const text = (x, y, words, more = "") => `<text x="${x}" y="${y}"${more}>${words}</text>`;
  const panels = Object.entries(runs).map(([name, requests], column) => {
    const bars = Array.from({ length: 2 * SECONDS }, (_, i) => {
      const height = Math.round(
        HEIGHT * failedShare(requests.filter(({ at }) => Math.floor(2 * at) === i)),
      );
      return height === 0
        ? ""
        : `<rect x="${xOf(i / 2)}" y="${
          top + HEIGHT - height
        }" width="12" height="${height}" fill="#c43c24"/>`;
    });
    const total = (100 * failedShare(requests)).toFixed(1);
    return [
      `<g transform="translate(${column * WIDTH} 0)">`,
      text(LEFT, LINE, `${name}: ${total}% of requests failed`, ' font-weight="bold"'),
      `<rect x="${LEFT}" y="${top}" width="${PLOT}" height="${HEIGHT}" fill="#f3f5f7"/>`,
      ...bars,
      ...Object.entries(marks).map(([words, at]) =>
        `<path d="M${xOf(at)} ${top - 14}v${HEIGHT + 14}" stroke="#6b7480"/>` +
        text(xOf(at + 0.15), top - 5, words)
      ),
      ...[0, 100].map((share) =>
        text(LEFT - 4, top + HEIGHT - share + 4, `${share}%`, ' text-anchor="end"')
      ),
      ...[0, 4, 8, 12].map((at) =>
        text(xOf(at), top + HEIGHT + 16, `${at} s`, ' text-anchor="middle"')
      ),
      "</g>",
    ].join("");
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${2 * WIDTH} ${
    top + HEIGHT + 1.5 * LINE
  }" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
${panels.join("\n")}
</svg>\n`;
}
