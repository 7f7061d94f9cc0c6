import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import type { KeystoreContext, Namespace } from "../../src/keystore/context.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { RecoveryKey } from "../../src/keystore/recovery/key.ts";
import { restore } from "../../src/keystore/recovery/restore.ts";
import { contextFor } from "./backends.ts";

const from = join(import.meta.dirname, "../fixtures/keystore/v1");

async function expectKeys(context: KeystoreContext, ...namespaces: Namespace[]) {
  for (const namespace of namespaces) {
    expect(String(await (await openNamespace(context, namespace)).get("key"))).toBe(`of ${namespace}`);
  }
}

test("a version 1 keystore opens", async () => {
  const context = contextFor();
  cpSync(from, context.dataDir, { recursive: true });
  await expectKeys(context, "agent", "files", "database/till");
});

test("a version 1 recovery key restores it", async () => {
  const context = contextFor();
  await restore(context, RecoveryKey.parse(readFileSync(`${from}-recovery-key.txt`, "utf8")), { from });
  await expectKeys(context, "files", "database/till");
});
