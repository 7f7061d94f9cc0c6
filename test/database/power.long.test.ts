import { createHash } from "node:crypto";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { restoreOn } from "../../src/database/backup/restore.ts";
import { openOn } from "../../src/database/database.ts";
import { hasTable } from "../../src/database/sqlite/meta.ts";
import { locateSystem } from "../../src/database/system.ts";
import { silentLog } from "../../src/platform/log.ts";
import { Child } from "../support/child.ts";
import { canPreload, preloadLibrary } from "../support/preload.ts";
import { seededRandom } from "../support/random.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { count } from "./device.ts";
import { foreignFile } from "./foreign.ts";
import { type Image, RecordedDisk, type Survives, writeImage } from "./recording.ts";

// As in rekey-once.mjs, a key is derived with one round, because thousands of disks are opened.
vi.mock("node:crypto", async (original) => {
  const crypto = await original<typeof import("node:crypto")>();
  const pbkdf2 = (key, salt, _rounds, length, digest, done) =>
    crypto.pbkdf2(key, salt, 1, length, digest, done);
  return { ...crypto, pbkdf2 };
});

const APPLICATION = fileURLToPath(new URL("./rekey-once.mjs", import.meta.url));

/** Stands for the number of acknowledged rows once an adoption or a restore has returned. */
const INSTALLED = -1;

const STRATEGIES = {
  "an export in the background": { rekey: {} },
  "a blocking export": { rekey: {}, pragma: "locking_mode = EXCLUSIVE" },
  "an export with a rollback journal": { rekey: {}, pragma: "journal_mode = DELETE" },
  "a rekey in place": { rekey: { inPlace: true } },
};

function outcomes(): Record<string, Survives> {
  const random = seededRandom(12);
  return {
    nothing: () => false,
    everything: () => true,
    "only names": (kind) => kind === "name",
    "only data": (kind) => kind === "data",
    "a random half": () => random() < 0.5,
    "all data and some names": (kind) => kind === "data" || random() < 0.5,
    "all but a few sectors": (kind) => kind === "name" || random() < 0.95,
  };
}

/** Opens a disk as the next boot would, and returns what is wrong with it. */
async function faultOf(image: Image, dataDir: string, acknowledged: number): Promise<string | undefined> {
  writeImage(image, dataDir);
  try {
    const system = await locateSystem({ dataDir, log: silentLog });
    const database = await openOn({ ...system, sleep: async () => undefined }, "app", { autoRekey: false });
    try {
      const integrity = database.pragma("integrity_check", { simple: true });
      if (integrity !== "ok") return `damage: ${integrity}`;
      const query = `SELECT count(*) FROM notes WHERE id <= ${acknowledged} AND length(body) = 3000`;
      const rows = acknowledged && database.prepare(query).pluck().get();
      if (rows !== acknowledged) return `${rows} of ${acknowledged} rows`;
    } finally {
      await database.close().closed;
    }
    const keys = await (await system.keystore("app", true)).list();
    // A cut during the first opening leaves a key without a file, which is kept like that of a file that was moved away.
    const isKept = (name: string) => name.startsWith("moved-");
    return keys.filter((name) => !isKept(name)).join() === "current" ? undefined : `keys: ${keys}`;
  } catch (error) {
    return `${error.code}: ${error.message}`;
  } finally {
    rmSync(dataDir, { recursive: true });
  }
}

/**
 * Opens a disk after an interrupted adoption or restore. It must hold `before` rows, unless the work was
 * acknowledged, or `after` rows. In that case the former rows must be in a file that was set aside.
 */
async function installFaultOf(image: Image, dataDir: string, before: number, after: number, done: boolean) {
  writeImage(image, dataDir);
  try {
    const system = await locateSystem({ dataDir, log: silentLog });
    const countRows = async () => {
      const database = await openOn(system, "app", { autoRekey: false });
      const rows = hasTable(database, "notes") ? count(database) : 0;
      await database.close().closed;
      return rows;
    };
    const rows = await countRows();
    if (rows !== after) return rows === before && !done ? undefined : `${rows} rows`;
    const files = readdirSync(join(dataDir, "databases"));
    if (files.some((name) => /tmp|incoming/.test(name))) return `left behind: ${files}`;
    if (before === 0) return undefined;
    await restoreOn(
      system,
      "app",
      join(dataDir, "databases", `${files.find((name) => /aside.{26}$/.test(name))}`),
    );
    return (await countRows()) === before ? undefined : "the former rows were not kept";
  } catch (error) {
    return `${error.code}: ${error.message}`;
  } finally {
    rmSync(dataDir, { recursive: true });
  }
}

describe.runIf(canPreload())("a power cut", { timeout: 300_000 }, () => {
  const library = preloadLibrary(join(import.meta.dirname, "record-disk.c"));

  function machine() {
    // The rebuilt disks are kept in memory, where a sync costs nothing.
    const [root, scratch] = [temporaryDirectory(), mkdtempSync("/dev/shm/lh-")];
    onTestFinished(() => rmSync(scratch, { recursive: true }));
    const recording = join(scratch, "recording");
    const lines = () => readFileSync(recording, "utf8").trimEnd().split("\n");

    function run(plan: object, killAtSync?: number): Promise<Child> {
      const env = {
        LD_PRELOAD: library(),
        RECORD_UNDER: root,
        RECORD_TO: recording,
        UV_USE_IO_URING: "0",
        NODE_EXTRA_CA_CERTS: undefined,
      };
      const args = [APPLICATION, JSON.stringify({ dataDir: root, ...plan })];
      return new Child(process.execPath, args, { env: { ...env, KILL_AT_SYNC: `${killAtSync ?? 0}` } })
        .finished;
    }

    /** Cuts the power after each line from `from` on that `cutsAfter` accepts. Stops at the first fault. */
    async function cutEverywhere(
      calls: string[],
      from = 0,
      cutsAfter = (_line: string) => true,
      examine: typeof faultOf = faultOf,
    ) {
      const [disk, seen, choices] = [new RecordedDisk(root), new Set<string>(), Object.entries(outcomes())];
      for (const [index, line] of calls.entries()) {
        disk.apply(line);
        if (index < from || !cutsAfter(line)) continue;
        const acknowledged = disk.output.endsWith("installed\n")
          ? INSTALLED
          : Number([...disk.output.matchAll(/row (\d+)/g)].at(-1)?.[1] ?? 0);
        for (const [survivors, survives] of choices) {
          const image = disk.image(survives);
          const hash = createHash("sha1").update(`${acknowledged}`);
          for (const [name, content] of image) hash.update(name).update(content ?? "");
          const digest = hash.digest("hex");
          if (seen.has(digest)) continue;
          seen.add(digest);
          const fault = await examine(image, join(scratch, "boot"), acknowledged);
          const where = `after call ${index} (${line.slice(0, 70)}), when ${survivors} survives`;
          if (fault) return { disks: seen.size, fault: `${fault}, ${where}` };
        }
      }
      return { disks: seen.size, fault: undefined };
    }

    /** Fails if the program changed a file through a call that is not recorded. */
    function expectCompleteRecording(): void {
      const disk = new RecordedDisk(root);
      for (const line of lines()) disk.apply(line);
      const files = [...disk.image(() => true)].filter(([, content]) => content);
      const real = readdirSync(root, { recursive: true, withFileTypes: true }).filter((entry) =>
        entry.isFile(),
      );
      expect(files).toHaveLength(real.length);
      for (const [name, content] of files) expect(readFileSync(join(root, name)).equals(content)).toBe(true);
    }

    return { root, run, lines, cutEverywhere, expectCompleteRecording };
  }

  test.each(Object.entries(STRATEGIES))("at any call of %s loses no row", async (_, plan) => {
    const m = machine();
    const { stdout, stderr } = await m.run(plan);
    expect([stderr, stdout]).toEqual(["", expect.stringMatching(/rekeyed\nrow 5\n$/)]);
    m.expectCompleteRecording();
    const { disks, fault } = await m.cutEverywhere(m.lines());
    expect(fault).toBeUndefined();
    expect(disks).toBeGreaterThan(100);
  });

  test.each(["adopt", "restore"])("during %s leaves the former database or the new one", async (action) => {
    const m = machine();
    const backup = join(temporaryDirectory(), "app.backup");
    const original = foreignFile("CREATE TABLE notes (body); INSERT INTO notes VALUES (1)").file;
    if (action === "restore") await m.run({ backup, rekey: {} });
    const [before, start] = action === "restore" ? [5, m.lines().length] : [0, 0];
    const { stdout, stderr } = await m.run({ [action]: before ? backup : original });
    expect([stderr, stdout]).toEqual(["", "installed\n"]);
    const { disks, fault } = await m.cutEverywhere(
      m.lines(),
      start,
      (line) => /^(say|rename)/.test(line),
      (image, dataDir, acknowledged) => installFaultOf(image, dataDir, before, 1, acknowledged === INSTALLED),
    );
    expect(fault).toBeUndefined();
    expect(disks).toBeGreaterThan(10);
  });

  test.each([
    { synced: "the keystore's directory", path: "/keys", inPlace: false },
    { synced: "the copy", path: "/databases/app.db.tmp", inPlace: false },
    { synced: "the databases' directory", path: "/databases", inPlace: false },
    { synced: "the journal", path: "/databases/app.db-journal", inPlace: true },
    { synced: "the rewritten file", path: "/databases/app.db", inPlace: true },
  ])("is seen to lose data if the rekey does not sync $synced", async ({ path, inPlace }) => {
    const m = machine();
    await m.run({ rekey: { inPlace } });
    const start = m.lines().indexOf(`say ${Buffer.from("rekeying\n").toString("hex")}`);
    const calls = m
      .lines()
      .filter((line, index) => index < start || !line.startsWith(`sync ${m.root}${path} `));
    const { fault } = await m.cutEverywhere(calls, start);
    expect(fault).toMatch(/^(DATABASE_|SQLITE_|damage|\d of \d rows)/);
  });

  test.each(["an export in the background", "a rekey in place"])(
    "after a restart loses no row, when %s was killed before a sync",
    async (strategy) => {
      let kills = 0;
      for (; ; kills++) {
        const m = machine();
        if ((await m.run(STRATEGIES[strategy], kills + 1)).signal !== "SIGKILL") break;
        const restart = m.lines().length;
        expect((await m.run({})).stderr).toBe("");
        const { fault } = await m.cutEverywhere(m.lines(), restart, (line) => /^(say|rename)/.test(line));
        expect(fault, `killed before sync ${kills + 1}`).toBeUndefined();
      }
      expect(kills).toBeGreaterThan(10);
    },
  );
});
