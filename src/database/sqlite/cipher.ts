/** The parts of the SQLCipher format that are needed to tell which key encrypted a page. */
import { createHmac, pbkdf2, pbkdf2Sync, randomBytes } from "node:crypto";
import { promisify } from "node:util";

export const PAGE_BYTES = 4096;
export const SALT_BYTES = 16;
const KEY_BYTES = 32;
/** The space for a page's MAC, which is padded to whole cipher blocks. SQLCipher 4 uses SHA-512, and 3 SHA-1. */
const MAC_FIELD_BYTES = { sha512: 64, sha1: 32 };
const MAC_SALT_MASK = 0x3a;
export const KDF_ITERATIONS = 210_000;

type Hash = keyof typeof MAC_FIELD_BYTES;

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
  return fileKeyOf(await deriveSecret(passphraseOf(key), salt, KDF_ITERATIONS, "sha512"), salt, "sha512");
}

export function deriveSecret(
  passphrase: string | Buffer,
  salt: Buffer,
  iterations: number,
  hash: Hash,
): Promise<Buffer> {
  return promisify(pbkdf2)(passphrase, salt, iterations, KEY_BYTES, hash);
}

export function fileKeyOf(secret: Buffer, salt: Buffer, hash: Hash): FileKey {
  const macSalt = salt.map((byte) => byte ^ MAC_SALT_MASK);
  const macKey = pbkdf2Sync(secret, macSalt, 2, KEY_BYTES, hash);
  return {
    raw: `x'${secret.toString("hex")}${salt.toString("hex")}'`,
    authenticates({ number, bytes }) {
      const position = Buffer.alloc(4);
      position.writeUInt32LE(number);
      const sealed = bytes.subarray(number === 1 ? SALT_BYTES : 0, -MAC_FIELD_BYTES[hash]);
      const mac = createHmac(hash, macKey).update(sealed).update(position).digest();
      return mac.equals(bytes.subarray(-MAC_FIELD_BYTES[hash]).subarray(0, mac.length));
    },
  };
}
