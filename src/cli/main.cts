#!/usr/bin/env node
// The commands that must start quickly are bundled by scripts/build/bundles.js. This file is CommonJS,
// because starting Node's loader for ES modules would cost them a quarter of Node's own start-up time.
async function main([command, ...rest]: string[]): Promise<void> {
  if (command === "check" && (await require("./plain-check.cjs").tryPlainCheck(rest))) return;
  if (command === "files" || command === "run") return require(`./${command}.cjs`);
  const { runProgram } = await import("./program.ts");
  await runProgram((name) => import(`./commands/${name}.js`));
}

void main(process.argv.slice(2));
