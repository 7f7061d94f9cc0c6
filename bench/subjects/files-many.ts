/** Measures `repair` and `verify --all` on many small files in one directory, and on a tenth as many. */
import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { type Bench, SCALE, withBench } from "../files/process.ts";
import { report } from "../report.ts";

const [FEW, MANY] = [10_000 * SCALE, 100_000 * SCALE];

function populate(bench: Bench, count: number): void {
  const content = randomBytes(1024);
  mkdirSync(bench.path(String(count)));
  for (let index = 0; index < count; index++) writeFileSync(bench.path(`${count}/${index}`), content);
}

export function run(): Promise<void> {
  return withBench(async (bench) => {
    populate(bench, FEW);
    populate(bench, MANY);
    for (const command of ["repair", "verify --all"]) {
      const few = await bench.profile(`FILES ${command} --root ${FEW}`);
      const many = await bench.profile(`FILES ${command} --root ${MANY}`);
      const name = `${command} over ${MANY} files, against ${FEW}`;
      const times = `${(many.time / 1000).toFixed(1)} s and ${(few.time / 1000).toFixed(1)} s`;
      report(`${name}: time`, many.time / few.time, " times", times, { atMost: 12 });
      const peaks = `${many.peaks[0].toFixed(0)} MB and ${few.peaks[0].toFixed(0)} MB`;
      report(`${name}: memory`, many.peaks[0] / few.peaks[0], " times", peaks, { atMost: 1.25 });
    }
  });
}
