/**
 * `npm run simulate:faults` checks that the simulator detects bugs: it plants each fault in a copy of the
 * product.
 */
import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { BUNDLE, buildSimulator } from "./build.ts";
import { CAUGHT_BY, FAULTS } from "./faults.ts";

const MAX_SEEDS = 12;
const filters = process.argv.slice(2);

/** Runs the bundle until a seed fails, and returns the first line about that seed. */
function firstFinding(seed: number, seeds: number): string | undefined {
  const args = [BUNDLE, "--seed", String(seed), "--seeds", String(seeds), "--first-failure"];
  const { stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8" });
  if (!stdout.includes("seeds failed")) throw new Error(`The simulator crashed:\n${stderr}`);
  return /^Seed \d+, day .*/m.exec(stdout)?.[0];
}

let problems = 0;
const catchingSeeds = new Set<number>();
const chosen = Object.entries(FAULTS).filter(
  ([fault]) => filters.length === 0 || filters.some((filter) => fault.includes(filter)),
);
try {
  for (const [fault, edits] of chosen) {
    await buildSimulator(edits);
    const finding = firstFinding(CAUGHT_BY[fault] ?? 1, MAX_SEEDS);
    if (finding) catchingSeeds.add(Number.parseInt(finding.slice("Seed ".length), 10));
    else problems++;
    console.log(finding ? `caught  ${fault}\n        ${finding}` : `MISSED  ${fault}`);
  }
  console.log(`\n${chosen.length - problems} of ${chosen.length} faults caught.`);
  // A seed that fails without the fault has caught nothing.
  await buildSimulator([]);
  for (const seed of catchingSeeds) {
    const finding = firstFinding(seed, 1);
    if (finding) problems++;
    console.log(finding ? `FAILS WITH NO FAULT  ${finding}` : `Seed ${seed} passes with no fault.`);
  }
} finally {
  rmSync(BUNDLE, { force: true });
}
process.exitCode = problems > 0 ? 1 : 0;
