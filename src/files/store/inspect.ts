/** Reads the information about a stored file that needs no key. */
import { constants } from "node:fs";
import { damaged } from "../../lxenc/damage.ts";
import { hasMagic, LENGTH_BYTES, PREAMBLE_BYTES, parseHeader, type Version } from "../../lxenc/header.ts";
import { storedHeader, storedLayout } from "../../lxenc/metadata.ts";
import { type FileSource, fileSource } from "../../lxenc/source.ts";
import { hasCode } from "../../platform/errors.ts";

export interface FileInfo {
  name: string;
  /**
   * The size of the plaintext. It is computed from stored lengths, and is authenticated only when the file is
   * opened.
   */
  size: number;
  modified: Date;
  /** Undefined for a file in plaintext. */
  version: Version | undefined;
  /** The id of the master key that the file needs. Undefined for version 1, which does not record it. */
  keyId: string | undefined;
}

export function openSource(path: string): Promise<FileSource> {
  return fileSource(path, constants.O_NOFOLLOW);
}

export async function withSource<T>(path: string, use: (source: FileSource) => Promise<T>): Promise<T> {
  const source = await openSource(path);
  return use(source).finally(source.close);
}

/** Whether a header is near the start of the file. A transfer in text mode can shift it by one byte. */
async function hasHeader(source: FileSource, start: Buffer): Promise<boolean> {
  const at = start.indexOf('{"', LENGTH_BYTES);
  if (at < 0) return false;
  const length = Math.min(start.readUInt32BE(at - LENGTH_BYTES), 64 * 1024);
  try {
    parseHeader(await source.read(Buffer.allocUnsafe(length), at));
    return true;
  } catch (error) {
    if (hasCode(error, "FILE_DAMAGED", "FILE_FORMAT_UNKNOWN")) return hasCode(error, "FILE_FORMAT_UNKNOWN");
    throw error;
  }
}

/**
 * Whether a file is unencrypted. Throws for an encrypted file with damaged magic bytes, so that it is not
 * treated as plaintext.
 */
export async function isPlaintext(source: FileSource): Promise<boolean> {
  const start = await source.read(Buffer.allocUnsafe(2 * PREAMBLE_BYTES), 0);
  if (hasMagic(start)) return false;
  if (await hasHeader(source, start)) throw damaged("magic");
  return true;
}

export async function describe(name: string, source: FileSource): Promise<FileInfo> {
  const known = { name, size: source.size, modified: source.stats.mtime };
  if (await isPlaintext(source)) return { ...known, version: undefined, keyId: undefined };
  const bytes = await storedHeader(source);
  const header = parseHeader(bytes);
  const { size } = await storedLayout(source, header, bytes.length);
  return { ...known, size, version: header.version, keyId: header.ids?.key.toString("hex") };
}
