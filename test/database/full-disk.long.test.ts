import { spawnSync } from "node:child_process";
import { mkdtempSync, rmdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, onTestFinished, test } from "vitest";
import { SECOND } from "../../src/platform/duration.ts";
import { Child, COMMAND, leasehold, leaseholdJson } from "../support/child.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { count, device, fill, SETTLED_FILES } from "./device.ts";

const WRITER = fileURLToPath(new URL("./writer.mjs", import.meta.url));

const mount = (path: string) =>
  spawnSync("/bin/mount", ["-t", "tmpfs", "-o", "size=2m,mode=700", "none", path]).status === 0;
const unmount = (path: string) => void spawnSync("/bin/umount", ["--lazy", path]);

function canMount(): boolean {
  const path = mkdtempSync(join(tmpdir(), "lh-"));
  const mounted = mount(path);
  if (mounted) unmount(path);
  else console.warn("Skipped: these tests need permission to mount a tmpfs.");
  rmdirSync(path);
  return mounted;
}

async function onSmallDisk() {
  const dataDir = temporaryDirectory();
  expect(mount(dataDir)).toBe(true);
  onTestFinished(() => unmount(dataDir));
  const filler = join(dataDir, "filler");
  const d = await device({ dataDir });
  await d.seed(50);
  return {
    ...d,
    fillDisk: () => expect(() => writeFileSync(filler, Buffer.alloc(3_000_000))).toThrow(/ENOSPC/),
    freeDisk: () => rmSync(filler),
  };
}

const COUNT = ["db", "exec", "app", "SELECT count(*) AS notes FROM notes"];

describe.runIf(canMount())("on a full disk", () => {
  test("a closed database opens for reading, and is writable and shared once space is freed", async () => {
    const d = await onSmallDisk();
    d.fillDisk();
    const database = await d.open();
    const counting = database.prepare("SELECT count(*) FROM notes").pluck();
    expect(counting.get()).toBe(50);
    expect(() => fill(database, 1)).toThrow(/disk is full/);
    await expect(database.rekey()).rejects.toMatchObject({ details: { check: "free_space" } });

    d.freeDisk();
    fill(database, 1);
    await expect
      .poll(async () => {
        await d.clock.advance(SECOND);
        return database.pragma("locking_mode", { simple: true });
      })
      .toBe("normal");
    expect([counting.get(), count(await d.open())]).toEqual([51, 51]);
  });

  test("the command reads a database and the snapshots, and says why it cannot write", async () => {
    const d = await onSmallDisk();
    const run = (...args: string[]) => leasehold([...args, "--json", "--data-dir", d.dataDir]);
    await leaseholdJson(["snapshot", "put", "page", "12", "--data-dir", d.dataDir]);
    d.fillDisk();
    expect((await run(...COUNT)).stdout).toContain("50");
    expect((await run("snapshot", "get", "page")).stdout).toMatch(/\b12\b/);
    expect((await run("db", "exec", "app", "DELETE FROM notes")).json).toMatchObject({ code: "DISK_FULL" });
  });

  test.each([{ dieAt: "pending" }, { dieAt: "renamed" }, { dieAt: "rewritten", inPlace: true }])(
    "a rekey that was killed at step $dieAt opens, and is finished later",
    async (plan) => {
      const d = await onSmallDisk();
      const request = JSON.stringify({ dataDir: d.dataDir, ...plan });
      const writer = await new Child(process.execPath, [WRITER, request]).finished;
      expect(writer.signal).toBe("SIGKILL");
      d.fillDisk();
      const database = await d.open();
      expect(count(database)).toBe(50 + writer.stdout.match(/^row /gm).length);
      await database.close().closed;

      d.freeDisk();
      await (await d.open()).close().closed;
      expect([d.files(), await d.keystore.list()]).toEqual([SETTLED_FILES, ["current"]]);
    },
  );

  test("a disk that fills up during a rekey leaves the database open", async () => {
    const d = await onSmallDisk();
    const database = await d.open();
    d.steps.closed = d.fillDisk;
    await expect(database.rekey({ inPlace: true })).rejects.toMatchObject({ code: "DISK_FULL" });
    expect(count(database)).toBe(50);
    d.freeDisk();
    d.steps.closed = undefined;
    await database.rekey();
    expect([count(database), database.pragma("locking_mode", { simple: true })]).toEqual([50, "normal"]);
  });
});

test("a closed database opens for reading when no file may grow", async () => {
  const d = await device();
  await d.seed(50);
  const limited = ["-c", 'ulimit -f 0; exec "$@"', "-", process.execPath, COMMAND, ...COUNT];
  const { status, stdout } = await new Child("bash", [...limited, "--data-dir", d.dataDir]).finished;
  expect([status, stdout]).toEqual([0, expect.stringContaining("50")]);
});
