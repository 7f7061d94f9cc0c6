// Bundles each program that must start quickly into one CommonJS file. Node loads such a file in half the
// time that it needs for the same code as ES modules.
import { readFileSync, rmSync } from "node:fs";
import { dirname, relative, sep } from "node:path";
import { build } from "esbuild";

const QUICK_COMMANDS = ["files", "run"];

/** Keeps each module's `import.meta.url` as it is outside the bundle, so that relative paths still resolve. */
function keepModuleUrls(outfile) {
  const load = ({ path }) => {
    const place = relative(dirname(outfile), path).replaceAll(sep, "/");
    const url = `new URL("./${place}", require("node:url").pathToFileURL(__filename)).href`;
    return { contents: readFileSync(path, "utf8").replaceAll("import.meta.url", url) };
  };
  return { name: "module-urls", setup: ({ onLoad }) => onLoad({ filter: /\.js$/ }, load) };
}

function bundle(outfile, contents) {
  return build({
    stdin: { contents, resolveDir: dirname(outfile) },
    outfile,
    bundle: true,
    packages: "external",
    // Minified code is quicker to parse at each start.
    minify: true,
    platform: "node",
    format: "cjs",
    target: "node20.20",
    banner: { js: '"use strict";' },
    logOverride: { "empty-import-meta": "error" },
    plugins: [keepModuleUrls(outfile)],
  });
}

for (const name of QUICK_COMMANDS) {
  await bundle(
    `dist/cli/${name}.cjs`,
    `import * as command from "./commands/${name}.js";
     import { runProgram } from "./program.js";
     runProgram(async () => command, ["${name}"]);`,
  );
}

await bundle("dist/cli/plain-check.cjs", 'export * from "./plain-check.js";');
await bundle("dist/files/threads/worker.cjs", 'import "./worker.js";');
rmSync("dist/files/threads/worker.js");
