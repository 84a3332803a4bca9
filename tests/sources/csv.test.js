import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { csv, lines, ndjson } from "../../lib/formats/mod.ts";
import { read } from "../support/sources.js";
import { failureOf, test } from "../support/test.js";

const columns = { sku: "text", unitPrice: "number", since: "date?" };
const CLEAN = 'sku,unitPrice,since\n00501,1234.5,2030-01-31\n"Zoë, ""Z""",-2,\n';
const ROWS = [
  { sku: "00501", unitPrice: 1234.5, since: new Date("2030-01-31Z") },
  { sku: 'Zoë, "Z"', unitPrice: -2, since: null },
];
const withBody = (separator, [price, date] = ["1234.5", "2030-01-31"]) =>
  [["sku", "unitPrice", "since"], ["00501", price, date], ['"Zoë, ""Z"""', "-2", ""]]
    .map((cells) => cells.join(separator)).join("\n");

test("a file as a spreadsheet or another locale saves it gives the same rows", async () => {
  // deno-fmt-ignore
  const CASES = {
    "clean": [CLEAN],
    "no last line end": [CLEAN.trimEnd()],
    "CRLF and a byte-order mark": [`\ufeff${CLEAN.replaceAll("\n", "\r\n")}`],
    "CR": [CLEAN.replaceAll("\n", "\r")],
    "mixed line ends": [CLEAN.replace("\n", "\r").replace("\n", "\r\n")],
    "UTF-16 with tabs": [Buffer.from(`\ufeff${withBody("\t")}`, "utf16le")],
    "semicolons": [withBody(";")],
    "bars": [withBody("|")],
    "spaces around cells": [withBody(" , ")],
    "a sep line": [`sep=~\n${withBody("~")}`],
    "a given separator": [withBody("^"), { separator: "^" }],
    "other header spellings": [CLEAN.replace("sku,unitPrice,since", '"SKU", Unit\u00a0Price ,SIN_CE')],
    "another order, and more columns": ['x,since,unit-price,sku\n1,2030-01-31,1234.5,00501\n2,,-2,"Zoë, ""Z"""'],
    "a title": [`Price list; March,,\nExported,2030-02-01,\n,,\n${CLEAN}`],
    "empty rows": [`\n\n${CLEAN.replaceAll("\n", "\n,,\n \n")}`],
    "comments": [`# a "note\n${CLEAN.replaceAll("\n", '\n#,"x\n')}`, { comment: "#" }],
    "a separator after each row": [CLEAN.replaceAll("\n", ",\n")],
    "the header again": [CLEAN.replace('\n"Z', '\nsku,unitPrice,since\n"Z')],
    "a total": [`${CLEAN}Total,1232.5,\n`, { totals: "skip" }],
    "totals and a footer": [`${CLEAN}Gesamtergebnis EUR,1232.5,\nGrand Total,1232.5,\n,,\nExported by Ann,,\n`, { totals: "skip" }],
    "the header again, spelt otherwise": [CLEAN.replace('\n"Z', '\nSKU,Unit Price,Since\n"Z')],
    "a last Ctrl-Z": [`${CLEAN}\x1a`],
    "no header": [CLEAN.slice(20), { header: false }],
    "German": [withBody(";", ["1.234,50", "31.01.2030"]), { decimal: ",", dateOrder: "dmy" }],
    "French": [withBody(";", ["1\u202f234,5", "31/01/2030 00:00"]), { decimal: ",", dateOrder: "dmy" }],
    "Swiss": [withBody(";", ["1’234.50", "20300131"]), { decimal: "." }],
    "American": [withBody(",", ['"1,234.50"', "1/31/2030 12:00:00 AM"]), { decimal: ".", dateOrder: "mdy" }],
    "an exponent and a zone": [withBody(",", ["1.2345E+03", "2030-01-31T01:00:00.000+01:00"])],
  };
  for (const [name, [text, options]] of Object.entries(CASES)) {
    assert.deepEqual(await read(csv({ columns, ...options }), text).catch(String), ROWS, name);
  }
});

test("what could be misread fails with its line and cause, and never quotes the cell", async () => {
  const row = (line) => `${CLEAN}${line}\n`;
  // deno-fmt-ignore
  const CASES = [
    [row("a,SECRET,"), /line 4, column 2 \("unitPrice"\) is not a number/],
    ...["0x10", "Infinity", "5%", "$5", "1e"].map((cell) => [row(`a,${cell},`), /line 4.*not a number/]),
    [row("a,,"), /line 4.*is empty.*"number\?"/],
    [row('a,"1,234",'), /line 4.*option decimal/],
    [row('a,"1,23",'), /line 4.*option decimal/, { decimal: "." }],
    [row("a,1,5,"), /line 4 has 4 cells, where 3/],
    [row("a,1"), /line 4 has 2 cells/],
    [row("a,1234567890123456789,"), /line 4.*"bigint"/],
    [row("a,1e400,"), /line 4.*too large/],
    [withBody(";", ["1.234", ""]), /line 2.*thousands mark.*option decimal/],
    [withBody(";"), /line 2.*option decimal: ","/, { decimal: "," }],
    [row("a,1,01/02/2030"), /line 4, column 3.*option dateOrder/],
    [row("a,1,01/02/30"), /line 4.*four digits/, { dateOrder: "dmy" }],
    [row("a,1,31/01/2030"), /line 4.*does not exist.*dateOrder/, { dateOrder: "mdy" }],
    ...["2030-02-29", "2030-13-01", "2030-01-01 24:30", "47514", "1 Jan 2030"].map((cell) => [row(`a,1,${cell}`), /line 4, column 3/]),
    [row("Total,1232.5,"), /line 4 looks like a total.*option totals/],
    [row(",1232.5,"), /line 4 looks like a total/],
    [row("Total,1232.5,\nAverage,616.25,"), /line 4 looks like a total/],
    [row(",,\nExported by Ann,,"), /line 5 looks like a total or a footer/],
    [row("since,sku,unitPrice"), /line 4 is another header/],
    [withBody("\t", ["1.234", ""]), /line 2.*thousands mark/],
    ['sku\tunitPrice\tsince\n"Big\t1\t\nb\t2\t\nPipe 5"\t3\t\n', /line 2 has a quote/],
    ["since,sku,unitPrice,\n,a,1,50\n", /line 2 has 4 cells/],
    [row("a,1234567890123456789.0,"), /line 4.*"bigint"/],
    ["<!-- x -->\n<html>", /HTML/],
    [row("Subtotal,1,\nb,2,"), /line 4 looks like a total/],
    [row('"SECRET,1,\nb,2,'), /line 4 has a quote.*quote: false/],
    [row('"SECRET" inch,1,\nb,2,'), /line 4 has a quote/],
    [row('"a\nb",1,\r\n#\nc,x,'), /line 7, column 2/, { comment: "#" }],
    [CLEAN.replace("unitPrice", "cost"), /header in line 1 has no column "unitPrice"/],
    ["sku,unit price,Unit_Price,since\n", /"unitPrice" more than once/],
    [CLEAN.slice(20), /header: false/],
    [CLEAN, /line 1 is a header/, { header: false }],
    ["<!DOCTYPE html><p>SECRET", /HTML/],
    [" \n", /empty/],
    [Buffer.from(CLEAN, "latin1"), /line 3 is not valid utf-8/],
  ];
  for (const [text, message, options] of CASES) {
    const error = await failureOf(read(csv({ columns, ...options }), text));
    assert.match(error.message, message, String(text));
    assert.doesNotMatch(error.message, /SECRET/);
  }
});

test("each type reads its usual spellings", async () => {
  const CASES = [
    ["integer", ["007", "-3", "+4", "5.00", "\u22126"], [7, -3, 4, 5, -6], [
      "1.5",
      "1.000",
      "1E+3",
      "9007199254740993",
    ]],
    ["bigint", ["9007199254740993"], [9007199254740993n], ["1.23457E+18"]],
    ["boolean", ["TRUE", "no", "1", "f"], [true, false, true, false], ["2", "maybe"]],
    ["text?", ['" a "', "  b  ", '""', "NULL"], [" a ", "b", null, "NULL"], []],
  ];
  for (const [type, cells, values, bad] of CASES) {
    const parse = (cells) =>
      read(
        csv({ columns: { v: { type, header: "The value" } } }),
        `k,the value\n${cells.map((cell) => `k,${cell}`).join("\n")}`,
      );
    assert.deepEqual((await parse(cells)).map(({ v }) => v), values);
    for (const cell of bad) await assert.rejects(parse([cell]), /line 2, column 2/, cell);
  }
});

test("without columns, every field is text under its header", async () => {
  const rows = [{ a: "1,5", b: "00501" }, { a: "2,5", b: "" }];
  for (const title of ["", "Prices\n", "Prices;\n;\n", "Prices, March\n"]) {
    assert.deepEqual(await read(csv(), `${title}a;b\n1,5;00501\n2,5;`), rows, title);
  }
  assert.deepEqual(
    await read(csv(), "name\nAnn\nBob\nDoe, Jane"),
    ["Ann", "Bob", "Doe, Jane"].map((name) => ({ name })),
  );
  assert.deepEqual(await read(csv(), "a,b\n"), []);
  assert.deepEqual(Object.entries((await read(csv(), "__proto__,b\n1,2"))[0]), [
    ["__proto__", "1"],
    ["b", "2"],
  ]);
  for (
    const text of [
      "name\nSmith, John\nDoe, Jane",
      "price\n1,5\n2,5",
      "a,\n1,x\n2,y",
      "Too many requests",
    ]
  ) {
    await assert.rejects(read(csv(), text), /option columns/, text);
  }
  await assert.rejects(read(csv(), "a,a\n1,2"), /column 2 of the header in line 1/);
  await assert.rejects(read(csv(), "a,b\n1,2,3\n4,5,6"), /line 2 has 3 cells/);
  await assert.rejects(read(csv(), "a,b;c\n1,2;3"), /option separator/);
});

test("a row named Total is data if it is not the last, or has more than figures", async () => {
  assert.equal((await read(csv(), "name,n\nShell,1\nTotal,2\nBP,3")).length, 3);
  assert.equal((await read(csv(), "name,land,n\nShell,GB,1\nTotal,FR,2")).length, 2);
  assert.equal((await read(csv({ totals: "skip" }), "note,id\nx,1\ny,2\n,7")).length, 3);
  assert.equal((await read(csv({ totals: "keep" }), "name,n\nShell,1\nTotal,2")).length, 2);
});

test("a TSV with no header and bare quotes, as GeoNames has", async () => {
  const text = '1\t"Old" Town\tA,B,C\t1.5\tx\n2\tPort 5"\t\t-2\ty\n';
  const options = {
    header: false,
    columns: { id: "integer", name: "text", also: "text?", lat: "number" },
  };
  assert.deepEqual(await read(csv({ ...options, quote: false }), text), [
    { id: 1, name: '"Old" Town', also: "A,B,C", lat: 1.5 },
    { id: 2, name: 'Port 5"', also: null, lat: -2 },
  ]);
  await assert.rejects(read(csv(options), text), /line 1 has a quote.*quote: false/);
});

test("lines and ndjson", async () => {
  const list = "# title\r\n a.example \r\rb.example/#top # why\n\t# more\n";
  assert.deepEqual(await read(lines({ comment: "#" }), list), ["a.example", "b.example/#top"]);
  assert.deepEqual(await read(ndjson(), '\ufeff{"a":"\u2028"}\r\n\n0\nfalse'), [
    { a: "\u2028" },
    0,
    false,
  ]);
  await assert.rejects(read(ndjson(), '1\n\n{"a":'), /cut short at line 3/);
});

test("options that make no sense are refused by name", () => {
  const CASES = [
    { delimiter: ";" },
    ...["", ";;", '"', "\n", 1].map((separator) => ({ separator })),
    ...[{}, ["a"], { a: "string" }, { a: { type: "text", name: "b" } }, { a: null }].map((
      columns,
    ) => ({ columns })),
    { header: false },
    { comment: "" },
    { decimal: "comma" },
    { dateOrder: "ymd" },
    { quote: "'" },
  ];
  for (const options of CASES) {
    assert.throws(() => csv(options), new RegExp(Object.keys(options)[0]));
  }
  assert.throws(() => lines({ comment: true }), /comment/);
});

test("a file of one column", async () => {
  const numbers = csv({ header: false, decimal: ",", columns: { n: "number" } });
  assert.deepEqual(await read(numbers, "1,5\n2"), [{ n: 1.5 }, { n: 2 }]);
  const sku = csv({ columns: { sku: "text" } });
  assert.deepEqual(await read(sku, "SKU\n\nprice,sku\n1,A"), [{ sku: "A" }]);
});
