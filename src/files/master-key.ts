/** Parses and validates master keys, from text or from the values that callers pass. */
import { KeyObject, randomBytes } from "node:crypto";
import { keyId, MASTER_KEY_LENGTHS } from "../lxenc/file-key.ts";
import { toBase64 } from "../lxenc/header.ts";
import { LeaseholdError } from "../platform/errors.ts";

/** A key of 16, 24 or 32 bytes. A string is parsed like a key file: one base64 key on each line. */
export type MasterKey = string | Uint8Array | KeyObject;

/** One key or a list. The first key encrypts, and any of them can decrypt. */
export type MasterKeys = MasterKey | readonly MasterKey[];

export type Ring = readonly [Uint8Array, ...Uint8Array[]];

const MAX_KEYS = 256;

/**
 * Returns a new random 32-byte master key, in URL-safe base64. The key is not stored anywhere.
 *
 * @example
 * await writeFile("master.key", generateMasterKey(), { flag: "wx", mode: 0o600 });
 */
export function generateMasterKey(): string {
  return toBase64(randomBytes(32));
}

/** Returns the id by which files and errors refer to a key. The id is not secret. */
export function masterKeyId(key: Uint8Array): string {
  return keyId(key).toString("hex");
}

function invalid(origin: string, fault: string, remedy?: string): LeaseholdError {
  return new LeaseholdError("MASTER_KEY_INVALID", `${origin} ${fault}.`, {
    remedy: remedy ?? "A master key is 16, 24 or 32 bytes in base64, as `leasehold files keygen` prints it.",
  });
}

function parseKey(line: string, origin: string): Buffer {
  const text = line.replace(/^["'“”‘’`]+|["'“”‘’`]+$/g, "").trim();
  // Reject hex. It is also valid base64, and would silently decode to a different key.
  if (/^(0x)?([0-9a-f]{16}){2,4}$/i.test(text)) {
    throw invalid(origin, "is in hex, not base64", "Convert it: xxd -r -p KEY.hex | base64");
  }
  if (!/^[\w+/-]+={0,2}$/.test(text)) throw invalid(origin, "has characters that are not base64");
  const key = Buffer.from(text, "base64url");
  if (!MASTER_KEY_LENGTHS.includes(key.length)) throw invalid(origin, `has ${key.length} bytes`);
  return key;
}

/** Parses one key from each line. Blank lines and lines that start with `#` are ignored. */
export function parseMasterKeys(text: string, origin: string): Ring {
  const lines = text.split(/\r\n?|\n/, 4 * MAX_KEYS + 1);
  const [first, ...rest] = lines.flatMap((raw, index) => {
    const line = raw
      .replace(/[\u200b-\u200d\u2060\ufeff]/g, "")
      .replaceAll("\x1a", "")
      .trim();
    if (line === "" || line.startsWith("#")) return [];
    return [parseKey(line, `The key ${lines.length > 2 ? `on line ${index + 1} of` : "in"} ${origin}`)];
  });
  if (!first) throw invalid("There is no key in", origin);
  if (rest.length >= MAX_KEYS || lines.length > 4 * MAX_KEYS) {
    throw invalid(`There are over ${MAX_KEYS} keys or ${4 * MAX_KEYS} lines in`, origin);
  }
  return [first, ...rest];
}

function bytesOf(key: MasterKey): readonly Uint8Array[] {
  if (typeof key === "string") return parseMasterKeys(key, "the text given");
  const bytes = key instanceof KeyObject && key.type === "secret" ? key.export() : key;
  if (!(bytes instanceof Uint8Array))
    throw invalid("The key given", "is neither text, bytes nor a secret key");
  if (!MASTER_KEY_LENGTHS.includes(bytes.length)) throw invalid("The key given", `has ${bytes.length} bytes`);
  // Copy the key. If the caller wiped its buffer later, files would be encrypted with a key of zeros.
  return [new Uint8Array(bytes)];
}

export function toRing(keys: MasterKeys): Ring {
  const [first, ...rest] = [keys ?? []].flat().flatMap(bytesOf);
  if (!first) throw new LeaseholdError("MASTER_KEY_MISSING", "No master key was given.");
  return [first, ...rest];
}
