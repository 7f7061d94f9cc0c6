/** The `file` backend: each namespace key is encrypted with the random key in the key file. */
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { seal, unseal } from "../../platform/aead.ts";
import { ensureDirectory, replaceFile } from "../../platform/durable.ts";
import { LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { withLock } from "../../platform/lock.ts";
import { decodeText } from "../../platform/text.ts";
import type { KeystoreContext } from "../context.ts";
import type { KeyBackend } from "../namespace-file.ts";
import { readWithTimeout } from "../timeout.ts";

const KEY_FILE_REMEDY =
  "Put the original there, set keystore.key_file to where it is, or run `leasehold keystore recovery restore`.";

export function keyFilePath({ settings, dataDir }: KeystoreContext): string {
  const credentials = process.env.CREDENTIALS_DIRECTORY;
  const credential = credentials && join(credentials, "keystore-key");
  return (
    settings.key_file ?? (credential && existsSync(credential) ? credential : join(dataDir, "keystore.key"))
  );
}

/** Parses a 32-byte key that is raw, in hex, or in standard or URL-safe base64. */
export function parseKeyFile(bytes: Buffer): Buffer | undefined {
  if (bytes.length === 32) return bytes;
  const text = decodeText(bytes.subarray(0, 4096)).replace(/^[\s"']+|[\s"']+$/g, "");
  if (/^[\da-f]{64}$/i.test(text)) return Buffer.from(text, "hex");
  return /^[\w+/-]{43}=?$/.test(text) ? Buffer.from(text, "base64") : undefined;
}

async function readKeyFile(context: KeystoreContext): Promise<Buffer | undefined> {
  const path = keyFilePath(context);
  const bytes = await readWithTimeout(context, path);
  const key = bytes && parseKeyFile(bytes);
  if (key || !bytes) return key;
  throw new LeaseholdError("KEYSTORE_UNREACHABLE", `The file keystore's key file ${path} holds no key.`, {
    remedy: "It must hold 32 bytes, raw or in base64 or hex. Put the original there, or move this one away.",
  });
}

/** Returns the key in the key file, and creates the file if it does not exist. */
async function ensureKeyFile(context: KeystoreContext): Promise<Buffer> {
  const { disk, settings } = context;
  const path = keyFilePath(context);
  const readOrMake = async (): Promise<Buffer> => {
    const existing = await readKeyFile(context);
    const key = existing ?? randomBytes(32);
    if (!existing) await replaceFile(disk, path, `${key.toString("base64")}\n`);
    return key;
  };
  if (!settings.key_file || (await readKeyFile(context))) return readOrMake();
  try {
    await ensureDirectory(disk, dirname(path));
    // Several data directories may share one key file. Each has its own keystore lock, so lock the key file
    // too.
    return await withLock(disk, `${path}.lock`, settings.timeout, readOrMake);
  } catch (error) {
    throw toLeaseholdError(error, `make the key file ${path}`);
  }
}

export function fileBackend(context: KeystoreContext): KeyBackend {
  // A missing or different key file may mean that a volume is not mounted. So report the keys as unreachable,
  // never as lost.
  const unreachable = (problem: string): LeaseholdError =>
    new LeaseholdError(
      "KEYSTORE_UNREACHABLE",
      `The file keystore's key file ${keyFilePath(context)} ${problem}.`,
      {
        remedy: KEY_FILE_REMEDY,
      },
    );

  return {
    async storeKey(key) {
      return { sealed: seal(await ensureKeyFile(context), key).toString("base64") };
    },

    async loadKey({ sealed = "" }) {
      const fileKey = await readKeyFile(context);
      if (!fileKey) throw unreachable("is missing");
      const key = unseal(fileKey, Buffer.from(sealed, "base64"));
      if (!key) throw unreachable("is not the one that these keys were stored under");
      return key;
    },
  };
}
