/** Opens a sample that the first release stored, with throwaway keys. The sample is never regenerated. */
import { createPrivateKey, createPublicKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { verifyAudit } from "../../src/agent/audit/reader.ts";
import { Backups } from "../../src/agent/secrets/backups.ts";
import { parseKeyring } from "../../src/agent/secrets/format.ts";
import type { Keystore } from "../../src/keystore/keystore.ts";
import { openToken, parseToken } from "../../src/protocol/token.ts";
import { secretForMinting } from "../../src/server/secrets/rotation.ts";
import { LossyDisk } from "../support/lossy-disk.ts";

const sample = JSON.parse(readFileSync(new URL("../fixtures/secrets-v1.json", import.meta.url), "utf8"));
const now = Date.parse("2026-06-01T13:00:00Z");
const keyring = parseKeyring(Buffer.from(sample.keyring)) ?? [];
const disk = new LossyDisk();
for (const [path, content] of Object.entries<string>(sample.files))
  disk.put(path, Buffer.from(content, "base64"));

test("a version 1 keyring opens a version 1 token", () => {
  const token = parseToken(sample.token);
  const holder = { machineId: sample.machine_id, trust: { keys: [createPublicKey(sample.vendor_key)] }, now };
  const key = Buffer.from(keyring[0].key ?? "", "base64");
  expect(token && openToken(token, key, holder)).toMatchObject({ valid: true, claims: { shift: "evening" } });
});

test("a version 1 backup restores the metadata, and holds no secret", async () => {
  const restored = await new Backups(
    disk,
    "/machine/data",
    createPrivateKey(sample.encryption_key),
  ).restore();
  expect(restored?.map(({ state, key }) => [state, key])).toEqual([
    ["grace", undefined],
    ["active", undefined],
  ]);
});

test("a version 1 audit log verifies", async () => {
  const keystore: Pick<Keystore, "get"> = { get: async () => Buffer.from(sample.audit_key, "base64") };
  expect(await verifyAudit(disk, "/machine/data", keystore as Keystore)).toBeGreaterThan(10);
});

test("a version 1 record of issued secrets mints under the secret that the machine holds", () => {
  expect(secretForMinting(sample.ledger, now)?.secret).toMatchObject({ version: 2, key: keyring[1].key });
});
