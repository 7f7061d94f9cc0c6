import { readFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import type { Edit } from "./faults.ts";

const SOURCE = join(import.meta.dirname, "../src");
/** It is inside the project, so that it finds its dependencies. */
export const BUNDLE = join(import.meta.dirname, `../node_modules/.cache/simulator-${process.pid}.mjs`);

/**
 * Returns the edited text of each file, by path. It throws if an edit no longer matches the source, so that a
 * stale edit is not reported as a missed fault.
 */
export function applyEdits(edits: Edit[]): Map<string, string> {
  const texts = new Map<string, string>();
  for (const [file, right, wrong] of edits) {
    const path = join(SOURCE, file);
    const parts = (texts.get(path) ?? readFileSync(path, "utf8")).split(right);
    if (parts.length !== 2) throw new Error(`${file} must hold this exactly once: ${right}`);
    texts.set(path, parts.join(wrong));
  }
  return texts;
}

/** Bundles the simulator with a copy of the product that has `edits` applied. The source files are not changed. */
export async function buildSimulator(edits: Edit[]): Promise<void> {
  const texts = applyEdits(edits);
  await build({
    entryPoints: [join(import.meta.dirname, "run-seeds.ts")],
    outfile: BUNDLE,
    bundle: true,
    platform: "node",
    format: "esm",
    packages: "external",
    logLevel: "error",
    plugins: [
      {
        name: "planted fault",
        setup: ({ onLoad }) =>
          onLoad({ filter: /\.ts$/ }, ({ path }) =>
            texts.has(path) ? { contents: texts.get(path), loader: "ts" } : undefined,
          ),
      },
    ],
  });
}
