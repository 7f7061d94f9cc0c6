import { dirname } from "node:path";
import { seal, unseal } from "../platform/aead.ts";
import type { Disk } from "../platform/disk.ts";
import { ensureDirectory, replaceFile, setAside } from "../platform/durable.ts";
import { LeaseholdError, toLeaseholdError } from "../platform/errors.ts";
import { parseObject } from "../platform/json.ts";
import { withLock } from "../platform/lock.ts";
import type { Keystore } from "./keystore.ts";

type Entries = Map<string, unknown>;

/** Keys in one JSON file, each sealed under `key`. */
export function fileKeystore(disk: Disk, path: string, lockPath: string, key: Buffer): Keystore {
  const corrupt = (what: string): LeaseholdError =>
    new LeaseholdError("KEYSTORE_CORRUPT", `The file keystore ${path} ${what}.`, {
      remedy: "It is damaged, or the host id or application name has changed. Restore it from a backup.",
    });

  async function load(): Promise<Entries> {
    const bytes = await disk.read(path).catch((cause: unknown) => {
      const { message, remedy } = toLeaseholdError(cause, `read the file keystore ${path}`);
      throw new LeaseholdError("KEYSTORE_UNREACHABLE", message, { remedy, cause });
    });
    const entries = bytes ? parseObject(bytes.toString()) : {};
    if (!entries) throw corrupt("is not a JSON object");
    return new Map(Object.entries(entries));
  }

  function open(entries: Entries, name: string): Buffer | undefined {
    if (!entries.has(name)) return undefined;
    const value = unseal(key, Buffer.from(String(entries.get(name)), "base64"));
    if (!value) throw corrupt(`holds a ${name} that does not decrypt`);
    return value;
  }

  async function save(entries: Entries): Promise<void> {
    await replaceFile(disk, path, JSON.stringify(Object.fromEntries(entries)));
  }

  async function change<T>(work: (entries: Entries) => Promise<T>): Promise<T> {
    await ensureDirectory(disk, dirname(path));
    return withLock(disk, lockPath, 10_000, async () => work(await load()));
  }

  const sealed = (value: Uint8Array): string => seal(key, value).toString("base64");

  return {
    backend: "file",
    get: async (name) => open(await load(), name),
    list: async () => [...(await load()).keys()].sort(),
    set: (name, value) => change((entries) => save(entries.set(name, sealed(value)))),
    create: (name, value) =>
      change(async (entries) => {
        const existing = open(entries, name);
        if (!existing) await save(entries.set(name, sealed(value)));
        return existing ?? Buffer.from(value);
      }),
    delete: (name) =>
      change(async (entries) => {
        if (entries.delete(name)) await save(entries);
      }),
    async setAside() {
      await setAside(disk, path);
    },
  };
}
