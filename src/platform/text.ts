import { closeSync, openSync, readSync } from "node:fs";
import { LeaseholdError, toLeaseholdError } from "./errors.ts";

/**
 * Decodes UTF-8, UTF-16 in either byte order, or Windows-1252, with or without a BOM, as editors and shells
 * save text.
 */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const buffer = Buffer.from(bytes);
  const even = buffer.subarray(0, buffer.length & ~1);
  let text: string;
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) text = even.toString("utf16le");
  else if ((first === 0xfe && second === 0xff) || (first === 0 && second))
    text = even.swap16().toString("utf16le");
  else text = decodeEightBit(buffer);
  return text.replace(/^\uFEFF+/, "");
}

// What Windows-1252 puts at 0x80 to 0x9F, where it differs from Latin-1.
const WINDOWS_1252 = "€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ";

function decodeEightBit(bytes: Buffer): string {
  const text = bytes.toString("utf8");
  if (Buffer.from(text).equals(bytes)) return text;
  return bytes.toString("latin1").replace(/[\x80-\x9f]/g, (c) => WINDOWS_1252.charAt(c.charCodeAt(0) - 0x80));
}

/** Reads a small text file that a person supplied, or standard input. It stops at `limit` bytes, even on a pipe. */
export function readTextFile(source: string | 0, what: string, limit: number): string {
  const path = source === 0 ? "on standard input" : source;
  const buffer = Buffer.allocUnsafe(limit + 1);
  let length = 0;
  try {
    const file = source === 0 ? 0 : openSync(source, "r");
    try {
      for (let read = -1; read !== 0 && length <= limit; length += read) {
        read = readSync(file, buffer, length, buffer.length - length, null);
      }
    } finally {
      if (file !== 0) closeSync(file);
    }
  } catch (error) {
    throw toLeaseholdError(error, `read the ${what} ${path}`);
  }
  if (length > limit) {
    throw new LeaseholdError(
      "FILE_TOO_LARGE",
      `The ${what} ${path} is too large: the limit is ${limit} bytes.`,
      {
        remedy: "Check that this is the right file.",
      },
    );
  }
  return decodeText(buffer.subarray(0, length));
}

/** Makes untrusted text safe for a terminal, by replacing control characters and text direction marks. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, " ");
}
