// Joins the programs whose start-up is measured into one CommonJS file each. Node loads that in half
// the time that it takes over the same code as ES modules.
import { rmSync } from "node:fs";
import { buildSync } from "esbuild";

const BUNDLES = {
  "dist/files/threads/worker.js": "dist/files/threads/worker.cjs",
};

for (const [entry, outfile] of Object.entries(BUNDLES)) {
  buildSync({
    entryPoints: [entry],
    outfile,
    bundle: true,
    packages: "external",
    platform: "node",
    format: "cjs",
    target: "node20.20",
    logLevel: "warning",
  });
  rmSync(entry);
}
