import { createPublicKey, randomBytes } from "node:crypto";
import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import * as keyring from "../../src/keystore/backends/keyring.ts";
import type { KeystoreContext } from "../../src/keystore/context.ts";
import { namespaceFilePath } from "../../src/keystore/directory.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { systemDisk } from "../../src/platform/disk.ts";
import { hasVectors, vectorJson, vectorPath } from "../support/requirements.ts";
import { hasSecretService } from "../support/secret-service.ts";
import { hasSwtpm } from "../support/swtpm.ts";
import { temporaryDirectory } from "../support/temporary.ts";
import { contextFor, useKeyring, useTpm } from "./backends.ts";

const KEY = randomBytes(32);
const files = (context: KeystoreContext) => openNamespace(context, "files");
const store = async (context: KeystoreContext) => (await files(context)).set("key", KEY);
const read = async (context: KeystoreContext) => (await files(context)).get("key");
const impatient = (context: KeystoreContext) => ({
  ...context,
  settings: { ...context.settings, timeout: 1000 },
});

/** Neither reading nor creating works, the error is this one, and the stored keys are as they were. */
async function expectRefusal(context: KeystoreContext, code: string, message: RegExp) {
  const stored = readFileSync(namespaceFilePath(context, "files"), "utf8");
  const error = { code, message: expect.stringMatching(message), remedy: expect.any(String) };
  await expect(read(context)).rejects.toMatchObject(error);
  await expect((await files(context)).create("other", randomBytes(32))).rejects.toMatchObject(error);
  expect(readFileSync(namespaceFilePath(context, "files"), "utf8")).toBe(stored);
}

describe("the file backend", () => {
  test.runIf(hasVectors())("adopts Sentinel's keystore, whatever backend is asked for", async () => {
    const expected = vectorJson("state", "expected.json");
    const context = contextFor({
      appName: expected.app_name,
      hostId: expected.host_id,
      settings: { backend: "tpm" },
    });
    cpSync(vectorPath("state", "sentinel-drm"), context.dataDir, { recursive: true });
    chmodSync(context.dataDir, 0o700);
    const agent = await openNamespace(context, "agent");
    expect((await agent.get("state-encryption-key"))?.toString("hex")).toBe(expected.state_key_hex);
    const publicKey = createPublicKey(String(await agent.get("machine-private-key")));
    expect(publicKey.export({ type: "spki", format: "pem" })).toBe(expected.machine_public_key_pem);

    const original = JSON.parse(readFileSync(join(context.dataDir, "keystore.enc"), "utf8"));
    await agent.set("added", KEY);
    await store(context);
    expect(JSON.parse(readFileSync(join(context.dataDir, "keystore.enc"), "utf8"))).toMatchObject(original);
    expect((await files(context)).backend).toBe("file");
  });

  test("binds the agent's keys to the host id", async () => {
    const context = contextFor();
    await (await openNamespace(context, "agent")).set("key", KEY);
    const copy = await openNamespace({ ...context, hostId: "host-2" }, "agent");
    await expect(copy.get("key")).rejects.toMatchObject({ code: "KEYSTORE_CORRUPT" });
    await expect(copy.set("key", randomBytes(32))).rejects.toMatchObject({ code: "KEYSTORE_CORRUPT" });
    expect(await (await openNamespace(context, "agent")).get("key")).toEqual(KEY);
  });

  test("makes no new key file while stored keys need the old one", async () => {
    const key_file = join(temporaryDirectory(), "volume", "key");
    const context = contextFor({ settings: { key_file } });
    await store(context);
    renameSync(key_file, `${key_file}.away`);
    await expectRefusal(context, "KEYSTORE_UNREACHABLE", /is missing/);
    await expect((await openNamespace(context, "database/new")).set("key", KEY)).rejects.toThrow(
      /is missing/,
    );
    expect(existsSync(key_file)).toBe(false);

    writeFileSync(key_file, randomBytes(32));
    await expectRefusal(context, "KEYSTORE_UNREACHABLE", /is not the one/);
    await expect((await openNamespace(context, "database/new")).set("key", KEY)).rejects.toThrow(
      /is not the one/,
    );
    writeFileSync(key_file, "");
    await expectRefusal(context, "KEYSTORE_UNREACHABLE", /holds no key/);
    renameSync(`${key_file}.away`, key_file);
    expect(await read(context)).toEqual(KEY);
  });

  test("takes the key from a systemd credential, however it was saved", async () => {
    const [credentials, key, context] = [temporaryDirectory(), randomBytes(32), contextFor()];
    vi.stubEnv("CREDENTIALS_DIRECTORY", credentials);
    onTestFinished(() => void vi.unstubAllEnvs());
    writeFileSync(join(credentials, "keystore-key"), key);
    await store(context);
    expect(readdirSync(context.dataDir)).not.toContain("keystore.key");
    const utf16 = Buffer.from(`\uFEFF"${key.toString("base64")}"\r\n`, "utf16le");
    for (const form of [`${key.toString("hex")}\n`, key.toString("base64url"), utf16]) {
      writeFileSync(join(credentials, "keystore-key"), form);
      expect(await read(context)).toEqual(KEY);
    }
  });

  test("gives up on a disk that never answers", async () => {
    const context = contextFor();
    await store(context);
    const disk = { ...systemDisk, read: () => new Promise<never>(() => undefined) };
    const hanging = { ...context, disk, settings: { ...context.settings, timeout: 20 } };
    await expectRefusal(hanging, "KEYSTORE_UNREACHABLE", /did not answer/);
  });

  test("leaves a later release's keys alone", async () => {
    const context = contextFor();
    await store(context);
    writeFileSync(namespaceFilePath(context, "files"), '{"version":2}');
    await expectRefusal(context, "UNSUPPORTED_VERSION", /later release/);
  });
});

describe.runIf(hasSecretService())("the os backend", () => {
  test("says locked until it is unlocked, and unreachable while it hangs or is away", async () => {
    const service = await useKeyring();
    const context = contextFor();
    await store(context);
    await service.lock();
    await expectRefusal(context, "KEYSTORE_LOCKED", /os keystore is locked/);
    await service.unlock();
    service.freeze();
    await expectRefusal(impatient(context), "KEYSTORE_UNREACHABLE", /os keystore did not answer/);
    await service.quit();
    await expectRefusal(
      contextFor({ dataDir: context.dataDir, settings: { backend: "file" } }),
      "KEYSTORE_UNREACHABLE",
      /os keystore/,
    );
    await service.unlock();
    expect(await read(context)).toEqual(KEY);
  });

  test("looks again when the keyring returns nothing once", async () => {
    await useKeyring();
    const context = contextFor();
    await store(context);
    const call = vi.spyOn(keyring, "callKeyring").mockResolvedValueOnce(null);
    onTestFinished(() => call.mockRestore());
    expect(await (await files(context)).create("key", randomBytes(32))).toEqual(KEY);
    call.mockResolvedValue(null);
    await expectRefusal(context, "KEYSTORE_LOCKED", /gives nothing back/);
  });

  test("says reset when a working keyring has lost the key, unless the user or the desktop has changed", async () => {
    const service = await useKeyring();
    vi.stubEnv("XDG_CURRENT_DESKTOP", "GNOME");
    const context = contextFor();
    await store(context);
    await service.tool(["clear", "service", "acme"]);
    await expectRefusal(context, "KEYSTORE_RESET", /has no item/);
    vi.stubEnv("XDG_CURRENT_DESKTOP", "KDE");
    await expect(read(context)).rejects.toMatchObject({
      code: "KEYSTORE_UNREACHABLE",
      message: expect.stringMatching(/os keystore.*GNOME/),
    });
    vi.stubEnv("XDG_CURRENT_DESKTOP", "GNOME");
    const uid = vi.spyOn(process, "getuid").mockReturnValue(54321);
    onTestFinished(() => uid.mockRestore());
    await expect(read(context)).rejects.toMatchObject({
      code: "KEYSTORE_UNREACHABLE",
      message: expect.stringContaining("stored by user"),
    });
  });

  test("is chosen by auto where it answers, and an earlier choice of another backend is kept", async () => {
    const service = await useKeyring();
    const [early, late] = [1, 2].map(() => contextFor({ settings: { backend: "auto" } }));
    await service.quit();
    await store(early);
    await service.unlock();
    await store(late);
    for (const [context, backend] of [
      [early, "file"],
      [late, "os"],
    ] as const) {
      const keystore = await openNamespace(context, "database/new");
      await keystore.set("key", KEY);
      expect(keystore.backend).toBe(backend);
    }
    expect(await service.tool(["search", "--all", "service", "acme"])).not.toContain("probe");
  });
});

describe.runIf(hasSwtpm())("the tpm backend", () => {
  const extendPcr7 = `7:sha256=${"ab".repeat(32)}`;

  test("unseals in lockout, and after PCR 7 has changed", async () => {
    const tpm = await useTpm();
    const context = contextFor();
    await store(context);
    // A TPM counts a power cut as a failed authorisation once another program has used a protected key.
    while (!/inLockout:\s+1/.test(await tpm.tool("getcap", "properties-variable"))) {
      await tpm.tool("createprimary", "-G", "ecc", "-c", "other.ctx");
      await tpm.tool("create", "-C", "other.ctx", "-G", "hmac").catch(() => undefined);
      await tpm.stop();
      await tpm.powerOn();
    }
    await tpm.tool("pcrextend", extendPcr7);
    expect(await read(context)).toEqual(KEY);
  });

  test("is bound to PCRs on request, and locked while they differ", async () => {
    const tpm = await useTpm();
    const context = contextFor({ settings: { tpm_pcrs: "0,7" } });
    await store(context);
    await tpm.tool("pcrextend", extendPcr7);
    await expectRefusal(context, "KEYSTORE_LOCKED", /PCRs that have changed/);
    await tpm.stop();
    await tpm.powerOn();
    expect(await read(context)).toEqual(KEY);
  });

  test("distinguishes a chip that hangs, is off or has an owner password from one that was cleared", async () => {
    const tpm = await useTpm();
    const context = contextFor();
    await store(context);
    tpm.freeze();
    await expectRefusal(impatient(context), "KEYSTORE_UNREACHABLE", /tpm keystore .* did not answer/);
    await tpm.stop();
    await expectRefusal(context, "KEYSTORE_UNREACHABLE", /tpm keystore/);
    await tpm.powerOn();
    await tpm.tool("changeauth", "-c", "owner", "password");
    await expectRefusal(context, "KEYSTORE_LOCKED", /owner password/);
    await tpm.clear();
    await expectRefusal(context, "KEYSTORE_RESET", /cleared/);
  });

  test("reports a damaged sealed key as corrupt, and one from another chip as reset", async () => {
    await useTpm();
    const context = contextFor();
    await store(context);
    const namespaceFile = JSON.parse(readFileSync(namespaceFilePath(context, "files"), "utf8"));
    const sealed = Buffer.from(namespaceFile.claim.private, "base64");
    sealed[sealed.length - 1] ^= 1;
    const claim = { ...namespaceFile.claim, private: sealed.toString("base64") };
    writeFileSync(namespaceFilePath(context, "files"), JSON.stringify({ ...namespaceFile, claim }));
    await expectRefusal(context, "KEYSTORE_CORRUPT", /damaged/);
    writeFileSync(namespaceFilePath(context, "files"), JSON.stringify(namespaceFile));
    await useTpm();
    await expectRefusal(context, "KEYSTORE_RESET", /another TPM/);
  });

  test("is asked for each key only once", async () => {
    const tpm = await useTpm();
    const keystore = await files(contextFor());
    await keystore.set("first", KEY);
    await tpm.stop();
    await keystore.set("second", KEY);
    expect(await keystore.get("first")).toEqual(KEY);
  });

  test("serves several data directories at once", async () => {
    await useTpm();
    const contexts = [1, 2, 3].map(() => contextFor());
    await Promise.all(contexts.map(store));
    expect(await Promise.all(contexts.map(read))).toEqual([KEY, KEY, KEY]);
  });

  test("records no backend that has never worked", async () => {
    await (await useTpm()).stop();
    const context = contextFor();
    await expect(store(context)).rejects.toMatchObject({ code: "KEYSTORE_UNREACHABLE" });
    const corrected = contextFor({ dataDir: context.dataDir, settings: { backend: "file" } });
    await store(corrected);
    expect((await files(corrected)).backend).toBe("file");
  });
});
