/** `npm run simulate -- --seed N [--seeds COUNT] [--machines 4] [--years 2] [--lines 25]` */
import { parseArgs } from "node:util";
import { simulate } from "./simulate.ts";

const DEFAULTS = { seed: 1, seeds: 1, machines: 4, years: 2, lines: 25 };

function readPlan(): typeof DEFAULTS {
  try {
    const options = Object.fromEntries(
      Object.keys(DEFAULTS).map((name) => [name, { type: "string" as const }]),
    );
    const given = Object.entries(parseArgs({ options }).values).map(([name, text]) => {
      if (!/^\d{1,9}$/.test(String(text))) throw new Error(`--${name} must be a whole number.`);
      return [name, Number(text)];
    });
    return { ...DEFAULTS, ...Object.fromEntries(given) };
  } catch (error) {
    console.error((error as Error).message);
    process.exit(64);
  }
}

const { seed: first, seeds, ...plan } = readPlan();
const totals = { judged: new Map<string, number>(), events: new Map<string, number>() };
let failures = 0;
for (let seed = first; seed < first + seeds; seed++) {
  const { judged, events, failure } = await simulate({ ...plan, seed });
  for (const [total, counts] of [
    [totals.judged, Object.entries(judged)],
    [totals.events, events],
  ] as const) {
    for (const [name, count] of counts) total.set(name, (total.get(name) ?? 0) + count);
  }
  if (failure) failures++;
  console.log(failure ?? `Seed ${seed}: the promise held.`);
}

const list = (counts: Map<string, number>): string =>
  [...counts]
    .sort()
    .map(([name, count]) => `${name} ${count}`)
    .join(", ");
console.log(`\nEvents: ${list(totals.events)}`);
console.log(`\nVerdicts judged: ${list(totals.judged)}`);
console.log(`${seeds * plan.machines * plan.years} machine-years, ${failures} of ${seeds} seeds failed.`);
process.exitCode = failures > 0 ? 1 : 0;
