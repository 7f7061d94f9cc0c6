import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync, fsyncSync, mkdtempSync, openSync, readFileSync, rmSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { COMMAND } from "../../test/support/child.ts";
import { timed } from "../report.ts";

export const MIB = 2 ** 20;

/** BENCH_SCALE=0.25 runs at a quarter of the size, for tuning. */
export const SCALE = Number(process.env.BENCH_SCALE ?? 1);

const FILES = `"${process.execPath}" "${COMMAND}" files`;

/** A scratch directory with a master key, in which shell commands are run and measured. */
export class Bench {
  readonly directory = mkdtempSync(join(tmpdir(), "leasehold-bench-"));
  readonly key = randomBytes(32).toString("base64");

  path(name: string): string {
    return join(this.directory, name);
  }

  fill(name: string, mebibytes: number): void {
    const [file, block] = [openSync(this.path(name), "w"), randomBytes(MIB)];
    for (let written = 0; written < mebibytes; written++) writeSync(file, block);
    fsyncSync(file);
    closeSync(file);
  }

  /** Runs a shell script, and returns its duration in milliseconds. `FILES` stands for `leasehold files`. */
  time(script: string, env = {}): Promise<number> {
    return timed(async () => {
      const shell = spawn("sh", ["-c", script.replaceAll("FILES", FILES)], {
        cwd: this.directory,
        env: { PATH: process.env.PATH, LEASEHOLD_MASTER_KEY: this.key, ...env },
        stdio: ["ignore", "ignore", "inherit"],
      });
      const [status] = await once(shell, "close");
      if (status !== 0) throw new Error(`${script} exited ${status}`);
    });
  }

  /** Returns the script's duration, and the peak resident megabytes of each Leasehold process in order of exit. */
  async profile(script: string): Promise<{ time: number; peaks: number[] }> {
    const log = this.path("peaks");
    rmSync(log, { force: true });
    const NODE_OPTIONS = `--require "${join(import.meta.dirname, "peak.cjs")}"`;
    const time = await this.time(script, { NODE_OPTIONS, PEAK_LOG: log });
    return { time, peaks: readFileSync(log, "utf8").trim().split("\n").map(Number) };
  }

  remove(): void {
    rmSync(this.directory, { recursive: true, force: true });
  }
}

export async function withBench(measure: (bench: Bench) => Promise<void>): Promise<void> {
  const bench = new Bench();
  await measure(bench).finally(() => bench.remove());
}
