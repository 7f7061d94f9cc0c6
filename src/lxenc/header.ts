/** The start of a file: `"LXENC01\n" | u32be length | header`, where the header is JSON. */
import { LeaseholdError } from "../platform/errors.ts";
import { parseObject } from "../platform/json.ts";
import { damaged } from "./damage.ts";

export const MAGIC = Buffer.from("LXENC01\n");
export const LENGTH_BYTES = 4;
export const TAG_BYTES = 16;
export const PREAMBLE_BYTES = MAGIC.length + LENGTH_BYTES;
export const MAX_CHUNK_SIZE = 64 * 1024 * 1024;
const MAX_HEADER_BYTES = 64 * 1024;
const V2_FIELD_COUNT = 8;

export type Version = 1 | 2;

export interface Header {
  version: Version;
  chunkSize: number;
  wrappedKey: Buffer;
  wrapNonce: Buffer;
  noncePrefix: Buffer;
  /** Version 2 has these, and version 1 does not. */
  ids: { key: Buffer; file: Buffer } | undefined;
}

/** URL-safe and, unlike Node's `base64url`, padded. */
export function toBase64(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64").replaceAll("+", "-").replaceAll("/", "_");
}

export function isChunkSize(value: unknown): value is number {
  return typeof value === "number" && Number.isInteger(value) && value >= 1 && value <= MAX_CHUNK_SIZE;
}

export function hasMagic(start: Uint8Array): boolean {
  return MAGIC.equals(start.subarray(0, MAGIC.length));
}

export function encodeHeader({ version, chunkSize, ids, ...header }: Header): Buffer {
  return Buffer.from(
    JSON.stringify({
      algorithm: `AESGCM-chunked-v${version}`,
      chunk_size: chunkSize,
      file_id: ids && toBase64(ids.file),
      key_id: ids && toBase64(ids.key),
      nonce_prefix: toBase64(header.noncePrefix),
      version,
      wrap_nonce: toBase64(header.wrapNonce),
      wrapped_dek: toBase64(header.wrappedKey),
    }),
  );
}

export function parseHeader(bytes: Buffer): Header {
  const fields = parseObject(bytes.toString()) ?? {};
  const { version, algorithm, chunk_size: chunkSize } = fields;
  if (typeof version !== "number" || algorithm !== `AESGCM-chunked-v${version}`) throw damaged("header");
  if (version !== 1 && version !== 2) {
    throw new LeaseholdError("FILE_FORMAT_UNKNOWN", `The file is in version ${version} of the format.`, {
      remedy: "This release reads versions 1 and 2. Upgrade to open it.",
    });
  }
  if (version === 2 && Object.keys(fields).length !== V2_FIELD_COUNT) throw damaged("header");
  if (!isChunkSize(chunkSize)) throw damaged("length");

  const binary = (name: string, length: number): Buffer => {
    const text = fields[name];
    const value = Buffer.from(typeof text === "string" ? text : "", "base64url");
    if (value.length !== length || toBase64(value) !== text) throw damaged("header");
    return value;
  };
  return {
    version,
    chunkSize,
    wrappedKey: binary("wrapped_dek", 32 + TAG_BYTES),
    wrapNonce: binary("wrap_nonce", 12),
    noncePrefix: binary("nonce_prefix", 8),
    ids: version === 2 ? { key: binary("key_id", 16), file: binary("file_id", 16) } : undefined,
  };
}

export function encodeLength(length: number): Buffer {
  const bytes = Buffer.allocUnsafe(LENGTH_BYTES);
  bytes.writeUInt32BE(length);
  return bytes;
}

/** Everything that comes before the first record. */
export function frameHeader(header: Uint8Array): Buffer {
  return Buffer.concat([MAGIC, encodeLength(header.length), header]);
}

/** Reads the header's bytes as stored. `next` gives the following `length` bytes, or fewer at the end. */
export async function readHeaderBytes(next: (length: number) => Promise<Buffer>): Promise<Buffer> {
  const preamble = await next(PREAMBLE_BYTES);
  if (!hasMagic(preamble)) {
    throw new LeaseholdError("NOT_ENCRYPTED", "The file is not encrypted: it does not start with LXENC01.", {
      remedy: "Check that it is the right file. In a store, `leasehold files repair` encrypts such files.",
    });
  }
  if (preamble.length < PREAMBLE_BYTES) throw damaged("cut");
  const length = preamble.readUInt32BE(MAGIC.length);
  if (length > MAX_HEADER_BYTES) throw damaged("length");
  const header = await next(length);
  if (header.length < length) throw damaged("cut");
  return Buffer.from(header);
}
