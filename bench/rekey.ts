/**
 * Measures one rekey of a database of a given size, and the same work done by the driver alone. The rekey
 * runs in a child process, so that its memory is measured separately.
 */
import { closeSync, fsyncSync, mkdtempSync, openSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import Sqlite from "better-sqlite3-multiple-ciphers";
import { openDatabase } from "../dist/database/index.js";
import { openKeystore } from "../dist/keystore/index.js";
import { Child } from "../test/support/child.ts";
import { interleavedMedians, median, report, timed } from "./report.ts";

const MB = 1e6;
const SETTINGS = { keystore: { backend: "file" } };

export const openIn = (dataDir: string, log: (...entry: never[]) => void = () => undefined) =>
  openDatabase("bench", { dataDir, settings: SETTINGS, log: log as () => void });

/** Opens the same file with the driver alone, with its key set. */
export async function openBare(dataDir: string, file = join(dataDir, "databases/bench.db")) {
  const key = await (await openKeystore({ dataDir, settings: SETTINGS, namespace: "database/bench" })).get(
    "current",
  );
  return new Sqlite(file).exec(`PRAGMA cipher = 'sqlcipher'; PRAGMA legacy = 4; PRAGMA kdf_iter = 210000;
    PRAGMA key = '${key?.toString("hex")}'; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY`);
}

export async function withDatabaseOf<T>(
  megabytes: number,
  work: (dataDir: string) => Promise<T>,
): Promise<T> {
  const dataDir = mkdtempSync(join(tmpdir(), "lh-bench-"));
  try {
    const database = await openIn(dataDir);
    database.exec(`PRAGMA journal_mode = MEMORY; CREATE TABLE notes (id INTEGER PRIMARY KEY, day INTEGER, body TEXT);
      CREATE INDEX by_day ON notes (day);
      WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${megabytes * 966})
      INSERT INTO notes SELECT i, i / 100, hex(randomblob(485)) FROM n; PRAGMA journal_mode = WAL`);
    await database.close().closed;
    return await work(dataDir);
  } finally {
    rmSync(dataDir, { recursive: true, force: true });
  }
}

/** The baseline excludes opening and key derivation, although the rekey's time includes them. */
async function bareExport(dataDir: string): Promise<number> {
  const copy = join(dataDir, "copy.db");
  const source = await openBare(dataDir);
  let time = await timed(() => {
    source.prepare("VACUUM INTO ?").run(copy);
    const file = openSync(copy, "r+");
    fsyncSync(file);
    closeSync(file);
  });
  source.close();
  for (let check = 0; check < 2; check++) {
    const target = await openBare(dataDir, copy);
    time += await timed(() => target.pragma("integrity_check"));
    target.close();
  }
  rmSync(copy);
  return time;
}

interface Observed {
  time: number;
  pause: number;
  reopen: number;
  peakBytes: number;
  fileBytes: number;
}

async function observeRekey(dataDir: string): Promise<Observed> {
  let reopening = false;
  const database = await openIn(dataDir, (_level, _message, fields?: { step: string }) => {
    reopening ||= fields?.step === "renamed";
  });
  const seen = { pause: 0, reopen: 0, peakBytes: 0 };
  let last = performance.now();
  const watch = setInterval(() => {
    const [now, kind] = [performance.now(), reopening ? ("reopen" as const) : ("pause" as const)];
    seen[kind] = Math.max(seen[kind], now - last);
    seen.peakBytes = Math.max(seen.peakBytes, process.memoryUsage.rss());
    [last, reopening] = [now, false];
  }, 5);
  const time = await timed(() => database.rekey());
  clearInterval(watch);
  const fileBytes = database.status().db_size_bytes;
  await database.close().closed;
  return { time, fileBytes, ...seen };
}

async function rekeyInChild(dataDir: string): Promise<Observed> {
  const child = await new Child(process.execPath, [
    ...process.execArgv,
    fileURLToPath(import.meta.url),
    dataDir,
  ]).finished;
  if (child.status !== 0) throw new Error(child.stderr);
  return child.json;
}

export async function reportRekey(megabytes: number, rounds: number): Promise<void> {
  const runs: Observed[] = [];
  const [ours, bare] = await withDatabaseOf(megabytes, (dataDir) =>
    interleavedMedians(
      rounds,
      async () => {
        runs.unshift(await rekeyInChild(dataDir));
        return runs[0].time;
      },
      () => bareExport(dataDir),
    ),
  );
  const smaller = await withDatabaseOf(megabytes >= 1000 ? 100 : 40, rekeyInChild);
  const typical = (name: keyof Observed): number => median(runs.map((run) => run[name]));
  const mb = (bytes: number): string => `${Math.round(bytes / MB)} MB`;
  const size = mb(typical("fileBytes"));
  const times = `${Math.round(ours)} ms against ${Math.round(bare)} ms`;
  report(`rekey of ${size} over a bare export and two checks`, ours / bare, "x", times, { atMost: 1.3 });
  const pause = Math.max(...runs.map((run) => run.pause));
  const reopen = `with a 5 ms timer; the final reopen took ${Math.round(typical("reopen"))} ms`;
  report("longest pause of the event loop", pause, " ms", reopen, { atMost: 50 });
  const memory = `${mb(typical("peakBytes"))} against ${mb(smaller.peakBytes)}`;
  report(
    `peak memory over that for ${mb(smaller.fileBytes)}`,
    typical("peakBytes") / smaller.peakBytes,
    "x",
    memory,
    { atMost: 1.2 },
  );
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  console.log(JSON.stringify(await observeRekey(process.argv[2])));
