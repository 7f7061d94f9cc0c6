/** What can be told about a stored file without a key. */
import { constants } from "node:fs";
import { damaged } from "../../lxenc/damage.ts";
import { storedHeader, storedLayout } from "../../lxenc/envelope.ts";
import { hasMagic, LENGTH_BYTES, PREAMBLE_BYTES, parseHeader, type Version } from "../../lxenc/header.ts";
import { type FileSource, fileSource } from "../../lxenc/source.ts";
import { hasCode } from "../../platform/errors.ts";

export interface FileInfo {
  name: string;
  /** Of the plaintext. It follows from lengths, and is authenticated only by opening the file. */
  size: number;
  modified: Date;
  /** Undefined for a file in plaintext. */
  version: Version | undefined;
  /** Which master key it needs. Version 1 does not say. */
  keyId: string | undefined;
}

export function openSource(path: string): Promise<FileSource> {
  return fileSource(path, constants.O_NOFOLLOW);
}

export async function withSource<T>(path: string, use: (source: FileSource) => Promise<T>): Promise<T> {
  const source = await openSource(path);
  return use(source).finally(source.close);
}

/** The header, wherever it lies near the start: a transfer in text mode moves it by a byte. */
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

/** Throws for an encrypted file whose magic is damaged, which must not be taken for plaintext. */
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
