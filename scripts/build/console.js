// Bundles the console into dist/console/, from where the server serves it.
import { copyFileSync } from "node:fs";
import { build } from "esbuild";

await build({
  entryPoints: { console: "src/console/main.tsx" },
  tsconfig: "src/console/tsconfig.json",
  outdir: "dist/console",
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  banner: { js: "/*! Includes Preact, under the MIT licence: see preact.LICENSE.txt. */" },
});

for (const name of ["index.html", "icon.svg"]) copyFileSync(`src/console/${name}`, `dist/console/${name}`);
copyFileSync("node_modules/preact/LICENSE", "dist/console/preact.LICENSE.txt");
