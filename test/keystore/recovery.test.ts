import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { expect, test } from "vitest";
import type { KeystoreContext, Namespace } from "../../src/keystore/context.ts";
import { keysDirectory, namespaceFilePath } from "../../src/keystore/directory.ts";
import { migrate } from "../../src/keystore/migrate.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { createRecoveryKey } from "../../src/keystore/recovery/create.ts";
import { RecoveryKey } from "../../src/keystore/recovery/key.ts";
import { restore } from "../../src/keystore/recovery/restore.ts";
import { scanRecoverable } from "../../src/keystore/recovery/scan.ts";
import { leasehold, leaseholdJson } from "../support/child.ts";
import { LossyDisk } from "../support/lossy-disk.ts";
import { hasSwtpm } from "../support/swtpm.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { contextFor, useTpm } from "./backends.ts";

const put = async (context: KeystoreContext, namespace: Namespace, value: string = namespace, name = "key") =>
  (await openNamespace(context, namespace)).set(name, Buffer.from(value));
const get = async (context: KeystoreContext, namespace: Namespace, name = "key") =>
  (await (await openNamespace(context, namespace)).get(name))?.toString();
const results = (outcomes: { namespace: string; result: string }[]) =>
  Object.fromEntries(outcomes.map(({ namespace, result }) => [namespace, result]));

test("a new machine gets the keys made before and after the recovery key, from the keys directory alone", async () => {
  const [old, fresh] = [contextFor(), contextFor({ hostId: "host-2" })];
  const [keyFile, backup] = ["recovery.txt", "copy of keys"].map((name) => join(temporaryDirectory(), name));
  await put(old, "agent");
  await put(old, "files");
  await leaseholdJson([
    "keystore",
    "recovery",
    "create",
    "--databases",
    "-o",
    keyFile,
    "--data-dir",
    old.dataDir,
  ]);
  await put(old, "files", "later", "second");
  await put(old, "database/till");
  cpSync(keysDirectory(old), backup, { recursive: true });
  rmSync(old.dataDir, { recursive: true });

  const args = ["--key-file", keyFile, "--from", backup, "--data-dir", fresh.dataDir];
  const tested = await leaseholdJson(["keystore", "recovery", "test", ...args]);
  expect(results(tested.namespaces)).toEqual({ "database/till": "opens", files: "opens" });
  expect(await get(fresh, "files")).toBeUndefined();
  await leaseholdJson(["keystore", "recovery", "restore", ...args]);
  expect([await get(fresh, "files"), await get(fresh, "files", "second")]).toEqual(["files", "later"]);
  expect([await get(fresh, "database/till"), await get(fresh, "agent")]).toEqual([
    "database/till",
    undefined,
  ]);

  await put(fresh, "database/new");
  const input = readFileSync(keyFile);
  const again = await leaseholdJson(
    ["keystore", "recovery", "test", "--key-file", "-", "--data-dir", fresh.dataDir],
    { input },
  );
  expect(results(again.namespaces)["database/new"]).toBe("opens");
  expect(statSync(keyFile).mode & 0o777).toBe(0o600);
});

test.runIf(hasSwtpm())("keys come back after the TPM is cleared, and after it dies", async () => {
  const tpm = await useTpm();
  const context = contextFor();
  const { key } = await createRecoveryKey(context);
  await put(context, "files");
  await tpm.clear();
  await expect(get(context, "files")).rejects.toMatchObject({ code: "KEYSTORE_RESET" });
  expect(await restore(context, key)).toMatchObject({ backend: "tpm", namespaces: [{ result: "restored" }] });
  expect(await get(context, "files")).toBe("files");

  await put(context, "agent");
  await tpm.stop();
  await expect(restore(context, key)).rejects.toMatchObject({ remedy: expect.stringContaining("--to file") });
  await restore(context, key, { to: "file" });
  expect([await get(context, "files"), await get(context, "agent")]).toEqual(["files", undefined]);
});

test("database keys are left out unless asked for, and storing an unrecoverable key warns once", async () => {
  const warnings: string[] = [];
  const context = contextFor({ log: (_, message) => warnings.push(message) });
  await put(context, "agent");
  const files = await openNamespace(context, "files");
  for (const name of ["a", "b"]) await files.set(name, Buffer.from(name));
  const { key } = await createRecoveryKey(context);
  await put(context, "files/other");
  await put(context, "database/till");
  expect(warnings).toEqual([
    expect.stringMatching(/of files:/),
    expect.stringMatching(/database\/till.*--databases/),
  ]);
  await migrate(context, "file");
  const { findings } = await scanRecoverable(context, key);
  expect(results(findings)).toEqual({ files: "opens", "files/other": "opens", "database/till": "left_out" });
});

test("a second recovery key is added to the first, unless it replaces it", async () => {
  const context = contextFor();
  await put(context, "files");
  const [first, second] = [await createRecoveryKey(context), await createRecoveryKey(context)];
  for (const { key } of [first, second])
    expect((await scanRecoverable(context, key)).findings[0].result).toBe("opens");
  const known = (await scanRecoverable(context, first.key)).findings[0].contents?.key;
  const third = await createRecoveryKey(context, { replace: true });
  await expect(scanRecoverable(context, first.key)).rejects.toMatchObject({ code: "RECOVERY_INCOMPLETE" });
  const [{ result, contents }] = (await scanRecoverable(context, third.key)).findings;
  expect([result, contents?.key.equals(known ?? Buffer.alloc(0))]).toEqual(["opens", false]);
});

test("a replacement opens the databases that the key before it opened", async () => {
  const context = contextFor();
  await put(context, "database/till");
  await createRecoveryKey(context, { databases: true });
  const { key, databases } = await createRecoveryKey(context, { replace: true });
  expect([databases, results((await scanRecoverable(context, key)).findings)]).toEqual([
    true,
    { "database/till": "opens" },
  ]);
});

test("an old backup never overwrites a newer key, even one that only the recovery key opens", async () => {
  const [context, from] = [contextFor(), temporaryDirectory()];
  const { key } = await createRecoveryKey(context);
  await put(context, "files", "old");
  cpSync(context.dataDir, from, { recursive: true });
  expect(results((await restore(context, key, { from })).namespaces)).toEqual({ files: "intact" });
  await put(context, "files", "new");
  rmSync(join(context.dataDir, "keystore.key"));
  expect(results((await restore(context, key, { from })).namespaces)).toEqual({ files: "conflict" });
  expect(await get(context, "files")).toBe("new");
});

test("a damaged file fails the test, and is set aside when a copy restores it", async () => {
  const [context, from] = [contextFor(), join(temporaryDirectory(), "copy")];
  const { key } = await createRecoveryKey(context);
  await put(context, "files");
  cpSync(namespaceFilePath(context, "files"), from);
  writeFileSync(namespaceFilePath(context, "files"), "damaged");
  const args = ["keystore", "recovery", "test", "--key-file", "-", "--data-dir", context.dataDir];
  const tested = await leasehold(args, { input: key.reveal() });
  expect([tested.status, tested.stdout]).toEqual([1, expect.stringContaining("damaged")]);
  await restore(context, key, { from });
  expect(await get(context, "files")).toBe("files");
  expect(readdirSync(keysDirectory(context))).toEqual(["files.json", expect.stringContaining(".aside-")]);
});

test("a restore that loses power at any write can be run again", async () => {
  let finished = false;
  for (let step = 0; !finished; step++) {
    const disk = new LossyDisk();
    const before = contextFor({ disk, dataDir: "/data" });
    const { key } = await createRecoveryKey(before);
    await put(before, "files");
    await put(before, "files/other");
    await disk.remove("/data/keystore.key");
    await disk.syncDirectory("/data");
    disk.cutPowerAt(step);
    finished = Boolean(await restore(before, key).catch(() => undefined));
    const after = { ...before, disk: disk.reboot() };
    if (!finished) await restore(after, key);
    expect([await get(after, "files"), await get(after, "files/other")]).toEqual(["files", "files/other"]);
  }
});

test("a recovery key is not written over a file, and then is not recorded either", async () => {
  const [context, output] = [contextFor(), join(temporaryDirectory(), "key")];
  const { key } = await createRecoveryKey(context, { output });
  await expect(createRecoveryKey(context, { output })).rejects.toMatchObject({ code: "FILE_EXISTS" });
  expect(readFileSync(output, "utf8").trim()).toBe(key.reveal());
  expect((await scanRecoverable(context, key)).recipients).toHaveLength(1);
});

test("a recovery key is parsed despite copying differences, and a typing mistake is reported", () => {
  const key = RecoveryKey.generate();
  const text = key.reveal();
  const retyped = text.toLowerCase().replaceAll("0", "O").replaceAll("1", "l").replaceAll("-", " \r\n");
  for (const form of [retyped, `Till 4:\n"${text}"\nKeep safe`])
    expect(RecoveryKey.parse(form).id).toBe(key.id);
  const slip = text.slice(0, 9) + (text[9] === "7" ? "8" : "7") + text.slice(10);
  expect(() => RecoveryKey.parse(slip)).toThrow(/typing mistake/);
  expect(() => RecoveryKey.parse(text.slice(0, -1))).toThrow(/cut short/);
  expect([JSON.stringify(key), inspect(key)]).toEqual([
    `{"id":"${key.id}"}`,
    `RecoveryKey { id: '${key.id}' }`,
  ]);
});

test("every recovery key reads back, including those that begin with zeros", () => {
  for (let count = 0; count < 1000; count++) {
    const key = RecoveryKey.generate();
    expect(RecoveryKey.parse(key.reveal()).id).toBe(key.id);
  }
});
