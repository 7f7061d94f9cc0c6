import { join } from "node:path";
import { onTestFinished, vi } from "vitest";
import type { KeystoreContext } from "../../src/keystore/context.ts";
import { systemDisk } from "../../src/platform/disk.ts";
import { silentLog } from "../../src/platform/log.ts";
import { resolveSettings, type SettingsInput } from "../../src/platform/settings/index.ts";
import { hasSecretService, SecretService } from "../support/secret-service.ts";
import { hasSwtpm, Swtpm } from "../support/swtpm.ts";
import { temporaryDirectory } from "../support/temporary.ts";

/** Points this process, and those that it starts, at a keyring or a chip until the test ends. */
function use<T extends SecretService | Swtpm>(backend: T): T {
  for (const [name, value] of Object.entries(backend.env)) vi.stubEnv(name, value);
  onTestFinished(async () => {
    vi.unstubAllEnvs();
    await backend.stop();
  });
  return backend;
}

export const useKeyring = async () => use(await SecretService.start(temporaryDirectory()));
export const useTpm = async () => use(await Swtpm.start(temporaryDirectory()));

export const BACKENDS = [
  { backend: "file", present: true, start: async () => undefined },
  { backend: "os", present: hasSecretService(), start: useKeyring },
  { backend: "tpm", present: hasSwtpm(), start: useTpm },
] as const;

interface Differences extends Partial<Omit<KeystoreContext, "settings">> {
  settings?: SettingsInput["keystore"];
}

export function contextFor({ settings, ...differences }: Differences = {}): KeystoreContext {
  return {
    dataDir: differences.dataDir ?? join(temporaryDirectory(), "data"),
    appName: "acme",
    hostId: "host-1",
    settings: resolveSettings({ keystore: { timeout: "60s", ...settings } }).keystore,
    disk: systemDisk,
    log: silentLog,
    ...differences,
  };
}
