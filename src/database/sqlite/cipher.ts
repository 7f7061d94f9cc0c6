/** The parts of the SQLCipher 4 format that are needed to tell which key encrypted a page. */
import { createHmac, pbkdf2, pbkdf2Sync, randomBytes } from "node:crypto";
import { promisify } from "node:util";

export const PAGE_BYTES = 4096;
export const SALT_BYTES = 16;
const KEY_BYTES = 32;
const MAC_BYTES = 64;
const MAC_SALT_MASK = 0x3a;
const KDF_ITERATIONS = 210_000;

export const CIPHER_PRAGMAS = ["cipher = 'sqlcipher'", "legacy = 4", `kdf_iter = ${KDF_ITERATIONS}`];

/** The key material that SQLCipher derives from a key and one file's salt. */
export interface FileKey {
  /** The derived key in SQLCipher's raw key syntax, so that a connection does not have to derive it again. */
  raw: string;
  /** Whether the page's MAC is valid under this key. */
  authenticates(page: Page): boolean;
}

export interface Page {
  number: number;
  bytes: Buffer;
}

export const newKey = (): Buffer => randomBytes(KEY_BYTES);
export const passphraseOf = (key: Buffer): string => key.toString("hex");

/**
 * Derives the key asynchronously. The driver would do it on the event loop, and block it for about 100 ms.
 */
export async function deriveFileKey(key: Buffer, salt: Buffer = randomBytes(SALT_BYTES)): Promise<FileKey> {
  const derived = await promisify(pbkdf2)(passphraseOf(key), salt, KDF_ITERATIONS, KEY_BYTES, "sha512");
  const macSalt = salt.map((byte) => byte ^ MAC_SALT_MASK);
  const macKey = pbkdf2Sync(derived, macSalt, 2, KEY_BYTES, "sha512");
  return {
    raw: `x'${derived.toString("hex")}${salt.toString("hex")}'`,
    authenticates({ number, bytes }) {
      const position = Buffer.alloc(4);
      position.writeUInt32LE(number);
      const sealed = bytes.subarray(number === 1 ? SALT_BYTES : 0, -MAC_BYTES);
      const mac = createHmac("sha512", macKey).update(sealed).update(position).digest();
      return mac.equals(bytes.subarray(-MAC_BYTES));
    },
  };
}
