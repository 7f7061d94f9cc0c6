#!/usr/bin/env node
// The commands that must start quickly are bundled by scripts/build/bundles.js. Nothing is imported here,
// because each import would cost them time.
const { existsSync } = process.getBuiltinModule("node:fs");
const { createRequire } = process.getBuiltinModule("node:module");

const asked = process.argv[2] ?? "";
const bundle = `./${asked}.cjs`;

if (/^[a-z]+$/.test(asked) && existsSync(new URL(bundle, import.meta.url))) {
  createRequire(import.meta.url)(bundle);
} else {
  const { runProgram } = await import("./program.ts");
  await runProgram((name) => import(`./commands/${name}.js`));
}
