import { once } from "node:events";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { build } from "esbuild";
import { beforeAll, describe, expect, it } from "vitest";
import { killAfterTest } from "../support/background.ts";
import { Child, COMMAND } from "../support/child.ts";
import { seededRandom } from "../support/random.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { count, device, foreignConnection, SETTLED_FILES } from "./device.ts";

// The writer is started over 200 times, and a bundle loads in a fraction of the time.
const WRITER = join(import.meta.dirname, "../../.cache/database-writer.mjs");
beforeAll(async () => {
  const entryPoints = [join(import.meta.dirname, "writer.mjs")];
  await build({
    entryPoints,
    outfile: WRITER,
    bundle: true,
    packages: "external",
    platform: "node",
    format: "esm",
  });
});

const OPEN_FILES = ["app.db", "app.db-shm", "app.db-wal", "app.json"];

function startWriter(options: object): Child {
  // Extra certificates slow down every start of Node.
  const env = { NODE_EXTRA_CA_CERTS: undefined };
  return killAfterTest(new Child(process.execPath, [WRITER, JSON.stringify(options)], { env }));
}

function acknowledged({ stdout }: Child): number[] {
  return [...stdout.matchAll(/^row (\d+)\n/gm)].map(([, id]) => Number(id));
}

describe("SIGKILL", () => {
  it.each([
    ...["pending", "exported", "checked", "closed"].map((dieAt) => ({
      inPlace: false,
      dieAt,
      finished: false,
    })),
    ...["renamed", "reopened", "verified", "promoted"].map((dieAt) => ({
      inPlace: false,
      dieAt,
      finished: true,
    })),
    ...["pending", "closed"].map((dieAt) => ({ inPlace: true, dieAt, finished: false })),
    ...["rewritten", "reopened", "verified", "promoted"].map((dieAt) => ({
      inPlace: true,
      dieAt,
      finished: true,
    })),
  ])(
    "at step $dieAt (in place: $inPlace) loses no row and leaves no stray file",
    async ({ finished, ...plan }) => {
      const d = await device();
      await d.seed();
      const old = await d.key();
      const writer = await startWriter({ dataDir: d.dataDir, ...plan }).finished;
      expect(writer.signal).toBe("SIGKILL");

      const database = await d.open();
      expect(count(database)).toBe(acknowledged(writer).at(-1));
      expect(database.pragma("journal_mode", { simple: true })).toBe("wal");
      await database.close().closed;
      expect([d.files(), await d.keystore.list()]).toEqual([SETTLED_FILES, ["current"]]);
      expect(old.equals(await d.key())).toBe(!finished);
    },
  );

  it("while a rekey in place is overwriting pages is undone from the journal", async () => {
    const d = await device();
    await d.seed(20_000);
    const [old, firstPage] = [await d.key(), readFileSync(d.file).subarray(0, 4096)];
    const tail = readFileSync(d.file).subarray(-4096);
    const writer = killAfterTest(
      new Child(process.execPath, [COMMAND, "db", "rekey", "app", "--in-place", "--data-dir", d.dataDir]),
    );
    const journal = `${d.file}-journal`;
    const sizeOf = (path: string) => statSync(path, { throwIfNoEntry: false })?.size ?? 0;
    // The writer runs in short steps, so that the test catches this moment even on a busy machine.
    for (let written = statSync(d.file).mtimeMs; writer.running; await sleep(2)) {
      writer.process.kill("SIGSTOP");
      await sleep(1);
      const { mtimeMs, size } = statSync(d.file);
      if (sizeOf(journal) > size && mtimeMs !== written) break;
      written = mtimeMs;
      writer.process.kill("SIGCONT");
    }
    await writer.stop("SIGKILL");
    const halfway = readFileSync(d.file);
    expect([
      existsSync(journal),
      halfway.subarray(0, 4096).equals(firstPage),
      halfway.subarray(-4096).equals(tail),
    ]).toEqual([true, false, true]);

    const database = await d.open();
    expect([count(database), database.pragma("integrity_check", { simple: true })]).toEqual([20_000, "ok"]);
    await database.close().closed;
    expect([d.files(), await d.key()]).toEqual([SETTLED_FILES, old]);
  });

  it("before the journal's header is written leaves no journal behind", async () => {
    const d = await device();
    await d.seed(10);
    writeFileSync(`${d.file}-journal`, Buffer.alloc(512));
    const database = await d.open();
    expect([count(database), d.files()]).toEqual([10, OPEN_FILES]);
  });

  it("at 200 random moments while the application writes loses no acknowledged row", {
    timeout: 900_000,
  }, async () => {
    // Two databases at once, because much of the time goes to waiting for the disk.
    await Promise.all([killRepeatedly(100, 5), killRepeatedly(100, 6)]);
  });

  async function killRepeatedly(kills: number, seed: number): Promise<void> {
    const dataDir = temporaryDirectory();
    const random = seededRandom(seed);
    const lastSteps = new Set<string | undefined>();
    let last = 0;
    // The time that opening and one rekey take on this machine. It is updated as the load changes.
    let cycle = 200;
    const audit = (writer: Child) => {
      expect(writer.stderr).toBe("");
      const found = /^found (.*)\n/m.exec(writer.stdout)?.[1];
      if (found) {
        const state = JSON.parse(found);
        expect(state).toEqual({ rows: state.last, last: state.last, integrity: "ok", files: OPEN_FILES });
        expect(state.last).toBeGreaterThanOrEqual(last);
      }
      last = acknowledged(writer).at(-1) ?? last;
    };

    for (let kill = 0; kill < kills; kill++) {
      const writer = startWriter({ dataDir, inPlace: random() < 0.4, eager: random() < 0.2 });
      await once(writer.process.stdout as NodeJS.ReadableStream, "data");
      await sleep(random() * cycle);
      audit(await writer.stop("SIGKILL"));
      cycle *= writer.stdout.includes("cycled") ? 0.85 : 1.05;
      lastSteps.add([...writer.stdout.matchAll(/^step (\w+)/gm)].at(-1)?.[1]);
    }
    const survivor = startWriter({ dataDir });
    await survivor.waitForOutput(/cycled/);
    audit(await survivor.stop("SIGKILL"));
    expect(last).toBeGreaterThan(kills / 2);
    expect(lastSteps.size).toBeGreaterThan(4);
  }
});

describe("a write that the disk refuses", () => {
  /** Runs the command with every file limited to `bytes`. The kernel then fails writes as it does on a full disk. */
  const withFileLimit = (bytes: number, args: string[]) =>
    new Child("bash", [
      "-c",
      `ulimit -f ${Math.floor(bytes / 1024)}; exec "$@"`,
      "-",
      process.execPath,
      COMMAND,
      ...args,
    ]).finished;

  it("during an export leaves the original unchanged and no other file", async () => {
    const d = await device();
    await d.seed(2000);
    const before = d.digest();
    const run = await withFileLimit(statSync(d.file).size / 2, [
      "db",
      "rekey",
      "app",
      "--json",
      "--data-dir",
      d.dataDir,
    ]);
    expect(run.json).toMatchObject({ code: "IO_FAILED", remedy: expect.stringContaining("free space") });
    expect([d.digest(), d.files(), await d.keystore.list()]).toEqual([before, SETTLED_FILES, ["current"]]);
  });

  it("in the journal of a rekey in place falls back to an export", async () => {
    const d = await device();
    // The database is larger than SQLite's cache, so SQLite could start to overwrite pages before the journal
    // is complete.
    await d.seed(20_000);
    const old = await d.key();
    const run = await withFileLimit(statSync(d.file).size + 8192, [
      "db",
      "rekey",
      "app",
      "--in-place",
      "--data-dir",
      d.dataDir,
    ]);
    expect(run.status).toBe(0);
    const { events } = JSON.parse(readFileSync(join(d.directory, "app.json"), "utf8"));
    expect(events.slice(1)).toMatchObject([{ recovery: "retry" }, { event: "resume_local_rekey_success" }]);
    expect(old.equals(await d.key())).toBe(false);
    expect(count(foreignConnection(d.file, await d.key()))).toBe(20_000);
  });
});
