import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { output, root, RUN } from "../support/process.js";

/** Everything a program can depend on: each export, the types that they mention, and the command. */
export async function listSurface(scope) {
  const out = scope.directory();
  await output(scope, ["tsc", "--emitDeclarationOnly", "--removeComments", "--outDir", out], {
    cwd: root,
  });
  const { exports } = JSON.parse(readFileSync(join(root, "deno.json"), "utf8"));
  const listed = new Set();
  const sections = Object.entries(exports).filter(([path]) => path !== "./cli").map(
    ([path, file]) => {
      const { exported } = parse(join(out, file));
      const texts = exported.sort().map((name) => declarationOf(join(out, file), name));
      for (const each of texts) listed.add(each.text);
      return { title: `lastgood${path.slice(1)}`, texts };
    },
  );

  const mentioned = [];
  for (const queue = sections.flatMap(({ texts }) => texts); queue.length > 0;) {
    const { file, text } = queue.shift();
    for (const word of new Set(text.match(/\w+/g))) {
      const found = declarationOf(file, word);
      if (!found || listed.has(found.text)) continue;
      listed.add(found.text);
      mentioned.push(found);
      queue.push(found);
    }
  }
  mentioned.sort((a, b) => a.name < b.name ? -1 : 1);
  const help = await output(scope, [...RUN.deno, "lib/cli/main.ts", "--help"], { cwd: root });
  return [
    ...sections,
    { title: "Not exported, but mentioned above", texts: mentioned },
    { title: "The command", texts: [{ text: help.trim() }] },
  ].map(({ title, texts }) => `// ${title}\n\n${texts.map(({ text }) => text).join("\n")}\n`).join(
    "\n",
  );
}

function declarationOf(file, name) {
  const { sources, declared } = parse(file);
  if (declared.has(name)) return { file, name, text: declared.get(name) };
  return sources.has(name) ? declarationOf(sources.get(name), name) : undefined;
}

/** In the compiler's output, only the first line of a statement starts with a letter. */
function parse(file) {
  const module = { sources: new Map(), declared: new Map(), exported: [] };
  for (const statement of readFileSync(file.replace(/\.ts$/, ".d.ts"), "utf8").split(/\n(?=\w)/)) {
    const [, names, path] = /^\w+ (?:type )?\{(.*)\} from "(\..*)"/.exec(statement) ?? [];
    const text = statement.replace(/^(export )?(declare )?/, "").trim();
    const [, own] = /^(?:interface|type|class|function|const) (\w+)/.exec(text) ?? [];
    const found = own ? [own] : names?.replaceAll("type ", "").match(/\w+/g) ?? [];
    for (const name of found) {
      if (!own) module.sources.set(name, join(dirname(file), path));
      else module.declared.set(name, [module.declared.get(name) ?? [], text].flat().join("\n"));
      if (statement.startsWith("export") && !module.exported.includes(name)) {
        module.exported.push(name);
      }
    }
  }
  return module;
}
