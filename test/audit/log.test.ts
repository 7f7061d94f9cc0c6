import { describe, expect, test } from "vitest";
import { AuditLog } from "../../src/agent/audit/log.ts";
import { listAudit, verifyAudit } from "../../src/agent/audit/reader.ts";
import { segmentName } from "../../src/agent/audit/record.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { MINUTE } from "../../src/platform/duration.ts";
import { silentLog } from "../../src/platform/log.ts";
import { resolveSettings } from "../../src/platform/settings/index.ts";
import { refusal } from "../../src/protocol/token.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { KEEP_ALL, LOSE_ALL, LossyDisk } from "../support/lossy-disk.ts";

const dataDir = "/data";
const EVENTS = "/data/audit/events-000000000001.jsonl";
const HEAD = "/data/audit/events.head";

async function openLog(disk = new LossyDisk(), audit = {}) {
  const settings = resolveSettings({ audit: { max_megabytes: 1, ...audit } });
  const clock = new FakeClock();
  const context = { dataDir, settings, clock, disk, log: silentLog };
  const keystore = await openNamespace(
    { ...context, appName: "app", hostId: "host", settings: settings.keystore },
    "agent",
  );
  const log = new AuditLog(context, { now: clock.now, machineId: () => "till-1" });
  await log.open(keystore);
  return {
    log,
    disk,
    clock,
    keystore,
    verify: () => verifyAudit(disk, dataDir, keystore),
    list: (event?: string) => listAudit(disk, dataDir, { event }),
    segments: (chain: string) => disk.paths().filter((path) => path.includes(`/${chain}-`)),
    async write(count: number, padding = 0) {
      for (let n = 1; n <= count; n++) log.record("numbered", { n, text: "x".repeat(padding) });
      await log.flush();
    },
    async editLines(edit: (lines: string[]) => string[]) {
      disk.put(
        EVENTS,
        `${edit(
          String(await disk.read(EVENTS))
            .trimEnd()
            .split("\n"),
        ).join("\n")}\n`,
      );
    },
  };
}

test("each record carries the keyed hash of the one before, across restarts", async () => {
  const first = await openLog();
  await first.write(2);
  const second = await openLog(first.disk.reboot());
  await second.write(1);
  const records = await second.list();
  expect(records[0]).toMatchObject({
    timestamp: "2026-06-01T12:00:00.000Z",
    agent_id: "till-1",
    seq: 1,
    prev: "",
  });
  expect(records[2]).toMatchObject({ seq: 3, prev: records[1].mac });
  expect(await second.verify()).toBe(3);
});

describe("verification finds", () => {
  test.each<[string, (lines: string[]) => string[], RegExp]>([
    ["an edit", (lines) => lines.with(1, lines[1].replace('"n":2', '"n":9')), /line 2 was edited/],
    [
      "an edit of the last record",
      (lines) => lines.with(4, lines[4].replace('"n":5', '"n":9')),
      /line 5 was edited/,
    ],
    ["a gap", (lines) => lines.toSpliced(1, 2), /records 2 to 3 are missing/],
    ["a missing start", (lines) => lines.slice(1), /record 1 is missing/],
    ["a missing end", (lines) => lines.slice(0, 3), /records 4 to 5 are missing/],
    ["a repeat", (lines) => lines.toSpliced(2, 0, lines[1]), /repeated or out of order/],
    ["a swap", (lines) => [lines[0], lines[2], lines[1], ...lines.slice(3)], /record 2 is missing/],
    ["an insertion", (lines) => [...lines, '{"event":"forged","seq":6}'], /line 6 was edited/],
  ])("%s, also after the agent has written more records", async (_, edit, problem) => {
    const { write, editLines, verify, disk } = await openLog();
    await write(5);
    await editLines(edit);
    await expect(verify()).rejects.toThrow(problem);
    const later = await openLog(disk.reboot());
    await later.write(1);
    await expect(later.verify()).rejects.toThrow(problem);
  });

  test("a record that was added without a newline, also after the agent has written more records", async () => {
    const { write, verify, disk } = await openLog();
    await write(5);
    disk.put(EVENTS, `${await disk.read(EVENTS)}{"timestamp":"2026-06-01T12:00:00.000Z","event":"forged"}`);
    await expect(verify()).rejects.toThrow(/line 6 was edited/);
    const later = await openLog(disk.copy());
    await later.write(1);
    await expect(later.verify()).rejects.toThrow(/line 6 was edited/);
  });

  test.each([
    [6, /named for/],
    [1000, /begins after its own end/],
  ])("empty files from number %i on, which make the agent rotate its records out", async (from, problem) => {
    const { write, disk } = await openLog();
    await write(5);
    for (let n = 0; n < 8; n++) disk.put(`/data/audit/${segmentName("events", from + n)}`, "");
    const later = await openLog(disk.copy());
    await later.write(1);
    await expect(later.verify()).rejects.toThrow(problem);
  });

  test.each([[[HEAD]], [[HEAD, EVENTS]], [[EVENTS]]])("the deletion of %s", async (paths) => {
    const { write, verify, disk } = await openLog();
    await write(5);
    for (const path of paths) await disk.remove(path);
    await expect(verify()).rejects.toMatchObject({ code: "AUDIT_LOG_BROKEN" });
    const later = await openLog(disk.copy());
    await later.write(1);
    await expect(later.verify()).rejects.toMatchObject({ code: "AUDIT_LOG_BROKEN" });
  });

  test.each([0, 3])("the deletion of file %i, once rotation has removed older ones", async (index) => {
    const { write, verify, disk, segments } = await openLog();
    await write(400, 2000);
    expect(segments("events")).not.toContain(EVENTS);
    expect(await verify()).toBeGreaterThan(150);
    await disk.remove(segments("events")[index]);
    await expect(verify()).rejects.toThrow(/are missing/);
  });
});

test("validations above the rate are summed each minute, and all are counted", async () => {
  const { log, clock, list } = await openLog();
  for (let n = 0; n < 10_000; n++) log.recordValidation(refusal(n % 2 ? "expired" : "malformed"));
  await clock.advance(MINUTE);
  const failures = await list("validation_failed");
  expect(failures).toHaveLength(62);
  expect(failures.reduce((sum, { count = 1 }) => sum + Number(count), 0)).toBe(10_000);
});

test("a long flood of validations stays within the size, and pushes no other event out", async () => {
  const { log, clock, disk, list, write, verify, segments } = await openLog();
  await write(1);
  for (let minute = 0; minute < 60; minute++) {
    for (let n = 0; n < 200; n++) log.recordValidation(refusal("malformed"));
    await clock.advance(MINUTE);
  }
  const files = await Promise.all(segments("validations").map((path) => disk.read(path)));
  expect(Buffer.concat(files as Buffer[]).length).toBeLessThan(505_000);
  expect((await list("validation_failed"))[0].seq).toBeGreaterThan(5000);
  expect(await list("numbered")).toHaveLength(1);
  await verify();
});

test.each([
  ["loses", LOSE_ALL],
  ["keeps", KEEP_ALL],
  ["tears", () => 0.6],
])(
  "a power cut at any write that %s what was not synced leaves a log that verifies",
  async (_, survivalRate) => {
    const full = await openLog();
    await full.write(24, 21_000);
    for (const image of [new LossyDisk(), full.disk]) {
      for (let nth = 0, wasCut = true; wasCut; nth++) {
        const disk = image.copy();
        disk.cutPowerAt(nth);
        await (await openLog(disk)).write(4, 21_000);
        wasCut = disk.powerIsCut;
        const later = await openLog(disk.reboot(survivalRate));
        await later.write(1);
        expect(await later.verify()).toBeGreaterThan(wasCut ? 0 : 4);
      }
    }
  },
);

test("records are queued while the disk is full, with an alert, and are written once each", async () => {
  const { log, disk, clock, write, list, verify } = await openLog();
  await write(1);
  disk.fault = "ENOSPC";
  await write(5000);
  expect(log.alerts()).toMatchObject([{ name: "audit_unwritable" }]);
  disk.fault = undefined;
  await clock.advance(MINUTE);
  expect(log.alerts()).toEqual([]);
  expect(await list("audit_records_dropped")).toMatchObject([{ count: 904 }]);
  expect((await list()).at(-1)?.seq).toBe(4098);
  await verify();
});

test.each(["gone", "corrupt"])(
  "a log whose key is %s is set aside whole, and a new one begins",
  async (damage) => {
    const { log, keystore, write, verify, disk } = await openLog();
    await write(3);
    disk.put("/data/keystore.enc", damage === "gone" ? "{}" : '{"audit-key":"AAAA"}');
    await expect(verify()).rejects.toThrow(/key is not in this machine's keystore|does not decrypt/);
    await log.open(keystore);
    await write(1);
    expect(await verify()).toBe(1);
    expect(disk.paths().filter((path) => path.startsWith(`${EVENTS}.aside-`))).toHaveLength(1);
  },
);
