/** The agent inside a desktop application: see docs/device.md. */
import type { KeyObject } from "node:crypto";
import { existsSync } from "node:fs";
import { LeaseholdError } from "../platform/errors.ts";
import { locate } from "../platform/location.ts";
import { type Log, silentLog } from "../platform/log.ts";
import type { SettingsInput } from "../platform/settings/index.ts";
import { decodeText, readTextFile } from "../platform/text.ts";
import { MAX_LICENSE_BYTES } from "../protocol/license.ts";
import type { Validation } from "../protocol/token.ts";
import { loadVendor, type VendorFile, vendorSource } from "../protocol/vendor.ts";
import { isSameVerdict, type Verdict } from "../protocol/verdict.ts";
import type { ProvidedLicense } from "./seat/credential.ts";
import { assembleOnHost, contextAt, writeDiscoveryFiles } from "./startup/system.ts";
import type { Status } from "./status/status.ts";

export type { Status, Validation, VendorFile, Verdict };
export { LeaseholdError };

export interface OpenAgentOptions {
  /** The vendor file: its path, or its JSON. */
  vendor: string | URL | VendorFile;
  /** By default, the application's directory among the user's data. */
  dataDir?: string | undefined;
  /** These override the environment and the data directory's `leasehold.toml`. */
  settings?: SettingsInput | undefined;
  log?: Log | undefined;
}

/** A key as typed, or a licence file by its path, its text or its bytes. */
export type LicenseInput = string | Uint8Array | { key: string } | { file: string };

export interface Agent {
  /** A failure throws, and keeps the licence that was there. */
  activate(license: LicenseInput, options?: { replace?: string | undefined }): Promise<Status>;
  /** While the agent is `connecting`, it waits for the attempt under way. */
  check(name: string): Promise<Verdict>;
  /** Calls back with the verdict soon, and with each change after. Returns a function that ends this. */
  watch(name: string, listener: (verdict: Verdict) => void): () => void;
  status(): Promise<Status>;
  /** Heartbeats now. Throws if the server gives no verified answer. */
  sync(): Promise<Status>;
  /** Gives the seat back. */
  deactivate(): Promise<Status>;
  validate(token: string, options?: { package?: string | undefined }): Promise<Validation>;
  /** The key to content sealed for a package, for `leasehold/files`. Throws `NOT_LICENSED` while the package is not. */
  contentKey(name: string): Promise<KeyObject>;
  close(): Promise<void>;
}

/** Runs the agent in this process. It opens no socket, and neither ends the process nor keeps it alive. */
export async function openAgent(options: OpenAgentOptions): Promise<Agent> {
  const { dataDir, settings = {}, log = silentLog } = options;
  const vendor = loadVendor(vendorSource(options.vendor));
  const context = contextAt(await locate({ dataDir }, settings, loadVendor, vendor), log);
  const { core, secrets, content, operations } = await assembleOnHost(context);
  const { licensing } = core;
  await writeDiscoveryFiles(context);
  await core.start();

  const ask = async (op: string, args = {}): Promise<Status> => (await operations[op]?.(args)) as Status;
  return {
    activate: async (license, { replace } = {}) =>
      ask("activate", { ...toProvidedLicense(license), replace }),
    status: () => ask("status"),
    sync: () => ask("sync"),
    deactivate: () => ask("deactivate"),
    validate: async (token, given) => secrets.validate({ token, package: given?.package }),
    close: () => core.close(),
    async check(name) {
      await core.waitForVerdict();
      return licensing.verdict(name);
    },
    async contentKey(name) {
      await core.waitForVerdict();
      return content.key(name);
    },
    watch(name, listener) {
      let told: Verdict | undefined;
      let watching = true;
      const tell = (): void => {
        const verdict = licensing.verdict(name);
        if (!watching || (told && isSameVerdict(told, verdict))) return;
        told = verdict;
        listener(verdict);
      };
      // In a task of its own, so that what the listener throws is the application's and not the agent's.
      const stop = licensing.onChange(() => queueMicrotask(tell));
      queueMicrotask(tell);
      return () => {
        watching = false;
        stop();
      };
    },
  };
}

function toProvidedLicense(input: LicenseInput): ProvidedLicense {
  if (input instanceof Uint8Array) return { license: decodeText(input) };
  if (typeof input === "string") {
    if (input.includes("{")) return { license: input };
    return toProvidedLicense(
      existsSync(input) || /[/\\]|\.lic$/i.test(input) ? { file: input } : { key: input },
    );
  }
  return "file" in input ? { license: readTextFile(input.file, "licence file", MAX_LICENSE_BYTES) } : input;
}
