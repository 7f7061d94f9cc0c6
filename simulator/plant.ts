/**
 * `npm run simulate:faults` checks that the simulator detects bugs: it plants each fault in a copy of the
 * product.
 */
import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { buildSimulator } from "./build.ts";
import { CAUGHT_BY, FAULTS } from "./faults.ts";

const MAX_SEEDS = 12;
// Inside the project, so that the bundle finds its dependencies.
const bundle = join(import.meta.dirname, `../node_modules/.cache/simulator-${process.pid}.mjs`);
const filters = process.argv.slice(2);

let missed = 0;
const chosen = Object.entries(FAULTS).filter(
  ([fault]) => filters.length === 0 || filters.some((filter) => fault.includes(filter)),
);
for (const [fault, edits] of chosen) {
  await buildSimulator(bundle, edits);
  const args = [
    bundle,
    "--seed",
    String(CAUGHT_BY[fault] ?? 1),
    "--seeds",
    String(MAX_SEEDS),
    "--first-failure",
  ];
  const { stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8" });
  const finding = /^Seed \d+, day .*/m.exec(stdout)?.[0];
  if (!finding) missed++;
  console.log(finding ? `caught  ${fault}\n        ${finding}` : `MISSED  ${fault}\n${stderr}`);
}
rmSync(bundle, { force: true });
console.log(`\n${chosen.length - missed} of ${chosen.length} faults caught.`);
process.exitCode = missed > 0 ? 1 : 0;
