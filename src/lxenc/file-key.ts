/** Each file has a key of its own, which its header holds wrapped under a master key. */
import { type CipherGCMTypes, createCipheriv, createDecipheriv, createHash, randomBytes } from "node:crypto";
import { LeaseholdError } from "../platform/errors.ts";
import { damaged } from "./damage.ts";
import {
  encodeHeader,
  type Header,
  isChunkSize,
  MAX_CHUNK_SIZE,
  parseHeader,
  TAG_BYTES,
  type Version,
} from "./header.ts";

export const MASTER_KEY_LENGTHS: readonly number[] = [16, 24, 32];
const DEFAULT_CHUNK_SIZE = 1024 * 1024;

/**
 * Everything needed to encrypt or decrypt one file's chunks. It is plain data, so it can be sent to a worker
 * thread.
 */
export interface FileKey {
  version: Version;
  chunkSize: number;
  key: Uint8Array;
  noncePrefix: Uint8Array;
  /** The header's bytes as stored. They are authenticated, so they must never be re-encoded. */
  header: Uint8Array;
}

export interface FormatOptions {
  /** Defaults to 2. Use version 1 only for readers that do not support version 2. */
  version?: Version | undefined;
  /** Bytes of plaintext in a chunk, from 1 to 64 MiB. Defaults to 1 MiB. */
  chunkSize?: number | undefined;
}

export function keyId(masterKey: Uint8Array): Buffer {
  return createHash("sha256")
    .update("lx-annotate:master-key-id:v2\0")
    .update(masterKey)
    .digest()
    .subarray(0, 16);
}

function wrapAlgorithm({ length }: Uint8Array): CipherGCMTypes {
  if (MASTER_KEY_LENGTHS.includes(length)) return `aes-${length * 8}-gcm` as CipherGCMTypes;
  throw new LeaseholdError("MASTER_KEY_INVALID", `A master key has 16, 24 or 32 bytes, not ${length}.`);
}

function wrapContext(ids: Header["ids"]): Buffer {
  if (!ids) return Buffer.from("lx-annotate:dek-wrap:v1");
  return Buffer.concat([Buffer.from("lx-annotate:dek-wrap:v2"), ids.key, ids.file]);
}

export function createFileKey(masterKey: Uint8Array, options: FormatOptions = {}): FileKey {
  const { version = 2, chunkSize = DEFAULT_CHUNK_SIZE } = options;
  if (version !== 1 && version !== 2) throw new LeaseholdError("USAGE", "The format's version is 1 or 2.");
  if (!isChunkSize(chunkSize)) {
    throw new LeaseholdError("USAGE", `The chunk size is a whole number from 1 to ${MAX_CHUNK_SIZE}.`);
  }
  const [key, wrapNonce, noncePrefix] = [randomBytes(32), randomBytes(12), randomBytes(8)];
  const ids = version === 2 ? { key: keyId(masterKey), file: randomBytes(16) } : undefined;
  const cipher = createCipheriv(wrapAlgorithm(masterKey), masterKey, wrapNonce).setAAD(wrapContext(ids));
  const wrappedKey = Buffer.concat([cipher.update(key), cipher.final(), cipher.getAuthTag()]);
  const header = encodeHeader({ version, chunkSize, wrappedKey, wrapNonce, noncePrefix, ids });
  return { version, chunkSize, key, noncePrefix, header };
}

/** Undefined unless the header was written under this master key. */
export function unwrap({ wrappedKey, wrapNonce, ids }: Header, masterKey: Uint8Array): Buffer | undefined {
  // Uses the id computed from the key and not the stored id, so that a damaged id is not reported as a wrong
  // key.
  const decipher = createDecipheriv(wrapAlgorithm(masterKey), masterKey, wrapNonce)
    .setAAD(wrapContext(ids && { key: keyId(masterKey), file: ids.file }))
    .setAuthTag(wrappedKey.subarray(-TAG_BYTES));
  const key = decipher.update(wrappedKey.subarray(0, -TAG_BYTES));
  try {
    decipher.final();
    return key;
  } catch {
    return undefined;
  }
}

export function openFileKey(bytes: Buffer, masterKeys: readonly Uint8Array[]): FileKey {
  const header = parseHeader(bytes);
  const { version, chunkSize, noncePrefix, ids } = header;
  for (const masterKey of masterKeys) {
    const key = unwrap(header, masterKey);
    if (ids && ids.key.equals(keyId(masterKey)) !== (key !== undefined)) throw damaged("header");
    if (key) return { version, chunkSize, key, noncePrefix, header: bytes };
  }
  const wanted = ids?.key.toString("hex");
  throw new LeaseholdError(
    "WRONG_KEY",
    wanted
      ? `The file was encrypted under another key, whose id is ${wanted}.`
      : "The file was encrypted under another key, or its header is damaged: version 1 cannot tell which.",
    {
      remedy: "Give the key that it was written with. A key file may hold several keys, one a line.",
      details: { key_id: wanted },
    },
  );
}
