/** The recovery key: a P-256 private key, written so that it can be printed and typed in again. */
import { createECDH, createHash, createPrivateKey, createPublicKey, type JsonWebKey } from "node:crypto";
import { LeaseholdError } from "../../platform/errors.ts";
import { decryptWith, encryptTo } from "../jwe.ts";
import { type Recipient, recipientId } from "../record.ts";

const PREFIX = "LHRK1";
/** Crockford's base 32, which has no I, L, O or U. */
const ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const DIGITS = 56;

function checksum(scalar: Buffer): Buffer {
  return createHash("sha256").update(scalar).digest().subarray(0, 3);
}

function publicJwk(point: Buffer): JsonWebKey {
  const [x, y] = [point.subarray(1, 33), point.subarray(33)].map((half) => half.toString("base64url"));
  return { kty: "EC", crv: "P-256", x, y };
}

function invalid(problem: string): LeaseholdError {
  return new LeaseholdError("INVALID_RECOVERY_KEY", problem, {
    remedy: `A recovery key is ${PREFIX} and ${DIGITS} letters and digits, as \`leasehold keystore recovery create\` gave it.`,
  });
}

/** The private key is in a private field, so logging or serialising the object does not reveal it. */
export class RecoveryKey {
  readonly id: string;
  readonly #point: Buffer;
  readonly #scalar: Buffer;

  private constructor(scalar: Buffer) {
    const pair = createECDH("prime256v1");
    pair.setPrivateKey(scalar);
    this.#scalar = scalar;
    this.#point = pair.getPublicKey();
    this.id = recipientId(this.#point);
  }

  static generate(): RecoveryKey {
    const pair = createECDH("prime256v1");
    pair.generateKeys();
    // Node drops leading zero bytes.
    return new RecoveryKey(Buffer.from(pair.getPrivateKey("hex").padStart(64, "0"), "hex"));
  }

  /**
   * Parses a key tolerantly. It accepts any letter case, line breaks, spaces, surrounding text, O for 0, and
   * I or L for 1.
   */
  static parse(text: string): RecoveryKey {
    const plain = text
      .toUpperCase()
      .replace(/[^A-Z\d]/g, "")
      .replaceAll("O", "0")
      .replace(/[IL]/g, "1");
    const start = plain.indexOf(PREFIX.replace("L", "1"));
    if (start < 0) throw invalid("The text holds no recovery key.");
    const digits = plain.slice(start + PREFIX.length).slice(0, DIGITS);
    if (digits.length < DIGITS) throw invalid("The recovery key is cut short.");
    const number = [...digits].reduce((sum, digit) => sum * 32n + BigInt(ALPHABET.indexOf(digit) & 31), 0n);
    const bytes = Buffer.from(number.toString(16).padStart(70, "0"), "hex");
    const scalar = bytes.subarray(0, 32);
    if (!checksum(scalar).equals(bytes.subarray(32))) throw invalid("The recovery key has a typing mistake.");
    try {
      return new RecoveryKey(scalar);
    } catch {
      throw invalid("The text holds no recovery key.");
    }
  }

  /** Returns the public key, in the form that `keystore.json` stores. */
  recipient(databases: boolean): Recipient {
    const created_at = new Date().toISOString();
    return { id: this.id, public_key: this.#point.toString("base64"), databases, created_at };
  }

  reveal(): string {
    const number = BigInt(`0x${Buffer.concat([this.#scalar, checksum(this.#scalar)]).toString("hex")}`);
    const digits = [...number.toString(32).padStart(DIGITS, "0")].map(
      (digit) => ALPHABET[Number.parseInt(digit, 32)],
    );
    return PREFIX + digits.join("").replace(/.{7}/g, "-$&");
  }

  /** Undefined when `jwe` was not encrypted to this key, or is damaged. */
  decrypt(jwe: string): Promise<Buffer | undefined> {
    const key = { ...publicJwk(this.#point), d: this.#scalar.toString("base64url") };
    return decryptWith(createPrivateKey({ key, format: "jwk" }), jwe);
  }
}

export function encryptFor({ public_key }: Recipient, secret: Buffer): Promise<string> {
  const key = publicJwk(Buffer.from(public_key, "base64"));
  return encryptTo(createPublicKey({ key, format: "jwk" }), secret);
}
