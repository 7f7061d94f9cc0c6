/**
 * Measures `repair` and `verify --all` on many small files in one directory, and on a tenth as many. Also
 * measures what a directory's lock adds to a small write.
 */
import { randomBytes } from "node:crypto";
import { chmodSync, mkdirSync, writeFileSync } from "node:fs";
import { encryptFile } from "../../src/files/index.ts";
import { type Bench, SCALE, withBench } from "../files/process.ts";
import { report } from "../report.ts";

const [FEW, MANY] = [10_000 * SCALE, 100_000 * SCALE];

function populate(bench: Bench, count: number): void {
  const content = randomBytes(1024);
  mkdirSync(bench.path(String(count)));
  for (let index = 0; index < count; index++) writeFileSync(bench.path(`${count}/${index}`), content);
}

/** An output in a sticky directory takes no lock. The two kinds alternate, so that load affects both alike. */
async function measureOrdering(bench: Bench): Promise<void> {
  const [content, key, writes] = [randomBytes(1024), randomBytes(32), 1000];
  const time = { locked: 0, sticky: 0 };
  for (const kind of ["locked", "sticky"]) mkdirSync(bench.path(kind));
  chmodSync(bench.path("sticky"), 0o1700);
  for (let index = 0; index < writes; index++) {
    for (const kind of ["locked", "sticky"] as const) {
      const start = performance.now();
      await encryptFile(content, bench.path(`${kind}/${index}`), key);
      time[kind] += (performance.now() - start) / writes;
    }
  }
  const times = `${time.locked.toFixed(2)} ms and ${time.sticky.toFixed(2)} ms`;
  report("a 1 KiB write with the lock, against without", time.locked / time.sticky, " times", times, {
    atMost: 2,
  });
}

export function run(): Promise<void> {
  return withBench(async (bench) => {
    await measureOrdering(bench);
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
