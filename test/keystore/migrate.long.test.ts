import {
  chownSync,
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  watch,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { checkKeystore } from "../../src/host/doctor/keys.ts";
import * as os from "../../src/keystore/backends/os.ts";
import type { KeystoreContext } from "../../src/keystore/context.ts";
import { keysDirectory, namespaceFilePath } from "../../src/keystore/directory.ts";
import { migrate } from "../../src/keystore/migrate.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { recordPath } from "../../src/keystore/record.ts";
import { createRecoveryKey } from "../../src/keystore/recovery/create.ts";
import { restore } from "../../src/keystore/recovery/restore.ts";
import { keystoreStatus } from "../../src/keystore/status.ts";
import { startLeasehold } from "../support/background.ts";
import { leasehold, leaseholdJson } from "../support/child.ts";
import { KEEP_ALL, LOSE_ALL, LossyDisk } from "../support/lossy-disk.ts";
import { hasSecretService } from "../support/secret-service.ts";
import { hasSwtpm } from "../support/swtpm.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { contextFor, useKeyring, useTpm } from "./backends.ts";

const NAMESPACES = ["agent", "files"] as const;

async function filled(differences: Parameters<typeof contextFor>[0] = {}) {
  const context = contextFor(differences);
  for (const namespace of NAMESPACES) {
    await (await openNamespace(context, namespace)).set("key", Buffer.from(`of ${namespace}`));
  }
  return context;
}

async function expectKeys(context: KeystoreContext) {
  for (const namespace of NAMESPACES) {
    expect(String(await (await openNamespace(context, namespace)).get("key"))).toBe(`of ${namespace}`);
  }
}

/**
 * An in-memory keyring, because hundreds of migrations would take minutes on a real one. As in a real one, a
 * deleted item is lost.
 */
function keyringInMemory() {
  const items = new Map<string, Buffer>();
  let count = 0;
  const backend = vi.spyOn(os, "osBackend").mockReturnValue({
    async storeKey(key) {
      items.set(String(++count), key);
      return { account: String(count) };
    },
    loadKey: async ({ account }) => items.get(account) ?? Promise.reject(new Error("forgotten")),
    deleteKey: async ({ account }) => void items.delete(account),
  });
  onTestFinished(() => backend.mockRestore());
}

test.each([
  ["file", "os"],
  ["os", "file"],
  ["os", "os"],
  ["file", "file"],
] as const)("a power cut at any write of a move from %s to %s loses no key", async (from, to) => {
  keyringInMemory();
  for (const survivalRate of [LOSE_ALL, KEEP_ALL]) {
    let finished = false;
    let step = 0;
    for (; !finished; step++) {
      const disk = new LossyDisk();
      const before = await filled({ disk, dataDir: "/data", settings: { backend: from } });
      disk.cutPowerAt(step);
      finished = await migrate(before, to).then(
        () => true,
        () => false,
      );
      const after = { ...before, disk: disk.reboot(survivalRate) };
      await expectKeys(after);
      if (!finished) await migrate(after, to);
      await expectKeys(after);
      expect(await keystoreStatus(after)).toMatchObject({
        backend: to,
        state: "ok",
        migration_unfinished: false,
      });
    }
    expect(step).toBeGreaterThan(15);
  }
});

test("a damaged value stays damaged, and does not keep the others from moving", async () => {
  const context = await filled();
  const namespaceFile = JSON.parse(readFileSync(namespaceFilePath(context, "files"), "utf8"));
  writeFileSync(
    namespaceFilePath(context, "files"),
    JSON.stringify({ ...namespaceFile, entries: { ...namespaceFile.entries, bad: "AAAA" } }),
  );
  await migrate(context, "file");
  await expectKeys(context);
  await expect((await openNamespace(context, "files")).get("bad")).rejects.toMatchObject({
    code: "KEYSTORE_CORRUPT",
  });
});

/** Passes the one set-aside file to `repair`, then installs it as the file of the `files` namespace. */
async function reopenAside(context: KeystoreContext, repair = (text: string) => text) {
  const [aside] = readdirSync(keysDirectory(context)).filter((file) => file.includes(".aside-"));
  const text = readFileSync(join(keysDirectory(context), aside), "utf8");
  writeFileSync(namespaceFilePath(context, "files"), repair(text));
  return openNamespace(context, "files");
}

test("an entry that was set aside still opens after a move to another backend", async () => {
  keyringInMemory();
  const context = await filled({ settings: { backend: "os" } });
  await (await openNamespace(context, "files")).setAside("key");
  await migrate(context, "file");
  expect(String(await (await reopenAside(context)).get("key"))).toBe("of files");
});

test("a damaged value can still be repaired after a move", async () => {
  keyringInMemory();
  const context = await filled({ settings: { backend: "os" } });
  await (await openNamespace(context, "files")).set("other", Buffer.from("whole"));
  const text = readFileSync(namespaceFilePath(context, "files"), "utf8");
  writeFileSync(namespaceFilePath(context, "files"), text.replace('"key": "', '"key": "AAAA'));
  await migrate(context, "file");
  const mended = await reopenAside(context, (aside) => aside.replace('"key": "AAAA', '"key": "'));
  expect(String(await mended.get("key"))).toBe("of files");
});

test("a move to a key file that cannot be used changes nothing", async () => {
  keyringInMemory();
  const key_file = join(temporaryDirectory(), "key");
  writeFileSync(key_file, "no key");
  const context = await filled({ settings: { backend: "os", key_file } });
  const before = await keystoreStatus(context);
  await expect(migrate(context, "file")).rejects.toThrow(/holds no key/);
  expect(await keystoreStatus(context)).toEqual(before);
});

test("a recovery key that is missing from the record is reported by doctor, and by a move", async () => {
  const log = vi.fn();
  const context = await filled({ log });
  const { key } = await createRecoveryKey(context);
  rmSync(recordPath(context));
  expect(checkKeystore(await keystoreStatus(context), "/elsewhere")).toMatchObject([
    { status: "warning", message: "No recovery key on record opens files." },
  ]);
  await migrate(context, "file");
  expect(log).toHaveBeenLastCalledWith("warn", expect.stringContaining(key.id));
});

test("root does not rewrite another user's keystore", async () => {
  const context = await filled();
  const { key } = await createRecoveryKey(context);
  if (process.getuid?.() === 0) chownSync(recordPath(context), 54321, 54321);
  const uid = vi.spyOn(process, "getuid").mockReturnValue(0);
  onTestFinished(() => uid.mockRestore());
  for (const change of [
    () => migrate(context, "file"),
    () => createRecoveryKey(context),
    () => restore(context, key),
  ]) {
    await expect(change()).rejects.toMatchObject({ code: "PERMISSION_DENIED" });
  }
});

test("the command moves the agent's keys under the name that the agent runs with", async () => {
  const host_id_file = join(temporaryDirectory(), "host-id");
  writeFileSync(host_id_file, "host-1");
  const context = await filled();
  writeFileSync(join(context.dataDir, "agent.json"), JSON.stringify({ host_id_file, app_name: "acme" }));
  await leaseholdJson(["keystore", "migrate", "--to", "file", "--data-dir", context.dataDir]);
  await expectKeys(context);
});

describe.runIf(hasSecretService() && hasSwtpm())("between real backends", () => {
  test("keys move through all three backends while the keystore is open, and leave nothing behind", async () => {
    const [service, tpm] = [await useKeyring(), await useTpm()];
    const context = await filled({ settings: { backend: "file" } });
    const open = await openNamespace(context, "agent");
    for (const backend of ["os", "tpm", "file"] as const) {
      let moving = true;
      const migration = migrate(context, backend).finally(() => {
        moving = false;
      });
      while (moving) expect(String(await open.get("key"))).toBe("of agent");
      expect((await migration).moved.map(({ namespace }) => namespace)).toEqual(NAMESPACES);
      expect(existsSync(join(context.dataDir, "keystore.enc"))).toBe(backend === "file");
      expect((await service.tool(["search", "--all", "service", "acme"])) !== "").toBe(backend === "os");
    }
    await Promise.all([service.quit(), tpm.stop()]);
    await expectKeys(context);
  });

  test("a command that is killed half-way leaves every key readable, and says so", async () => {
    await useKeyring();
    await useTpm();
    const context = await filled({ settings: { backend: "os" } });
    const args = ["keystore", "migrate", "--to", "tpm", "--data-dir", context.dataDir];
    const command = startLeasehold(args);
    const watcher = watch(keysDirectory(context), () => command.process.kill("SIGKILL"));
    await command.finished;
    watcher.close();
    await expectKeys(context);
    expect(await keystoreStatus(context)).toMatchObject({ state: "ok", migration_unfinished: true });
    await leaseholdJson(args);
    expect(await keystoreStatus(context)).toMatchObject({ state: "ok", migration_unfinished: false });
  });

  test("moving a copy of a directory keeps the original's keys readable", async () => {
    await useKeyring();
    const [original, copy] = [await filled(), contextFor()];
    cpSync(original.dataDir, copy.dataDir, { recursive: true });
    await migrate(copy, "file");
    await expectKeys(original);
  });

  test("the command changes nothing when either backend is unavailable, and can skip a failed TPM", async () => {
    const tpm = await useTpm();
    const context = contextFor();
    const where = ["--data-dir", context.dataDir];
    await (await openNamespace(context, "files")).set("key", Buffer.from("sealed"));
    await tpm.stop();
    const refused = await leasehold(["keystore", "migrate", "--to", "file", "--json", ...where]);
    expect([refused.status, refused.json.code]).toEqual([1, "KEYSTORE_UNREACHABLE"]);
    const status = await leasehold(["keystore", "status", "--json", ...where]);
    expect([status.status, status.json]).toMatchObject([1, { backend: "tpm", state: "unreachable" }]);

    const migration = await leaseholdJson([
      "keystore",
      "migrate",
      "--to",
      "file",
      "--set-aside",
      "--yes",
      ...where,
    ]);
    expect(migration).toEqual({ backend: "file", moved: [], set_aside: ["files"] });
    expect((await leasehold(["keystore", "migrate", "--to", "tpm", ...where])).status).toBe(1);
    expect(await leaseholdJson(["keystore", "status", ...where])).toMatchObject({
      backend: "file",
      state: "ok",
    });
  });
});
