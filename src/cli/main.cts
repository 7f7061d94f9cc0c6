#!/usr/bin/env node
// The commands that must start quickly are bundled by scripts/build/bundles.js. This file is CommonJS,
// because starting Node's loader for ES modules would cost them a quarter of Node's own start-up time.
async function main([asked, ...rest]: string[]): Promise<void> {
  if (asked === "check" && (await require("./plain-check.cjs").tryPlainCheck(rest))) return;
  if (asked === "files" || asked === "run") return require(`./${asked}.cjs`);
  const { runProgram } = await import("./program.ts");
  await runProgram((name) => import(`./commands/${name}.js`));
}

void main(process.argv.slice(2));
