/** Reads P-256 keys that another system made, as people have them: in a file, an environment variable or a cell. */

import { createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import { LeaseholdError } from "../../platform/errors.ts";

interface Block {
  /** Such as `EC PRIVATE KEY`. Empty for base64 that has no BEGIN line. */
  label: string;
  der: Buffer;
}

/** Line breaks may have been removed, or written as `\n`. Text around a block is ignored. */
function blocksIn(text: string): Block[] {
  const plain = text.replace(/\\+[rn]|\s/g, " ");
  const blocks = [...plain.matchAll(/BEGIN ([A-Z ]{1,40})-----([^-]*)-----END/g)];
  const found = blocks.length > 0 ? blocks : [["", "", plain]];
  return found.map(([, label = "", body = ""]) => ({ label, der: Buffer.from(body, "base64") }));
}

function attempt(parse: () => KeyObject): KeyObject | undefined {
  try {
    return parse();
  } catch {
    return undefined;
  }
}

/**
 * A key may spell out its curve or compress its point, which would change its hash and so its id. Passing it through
 * JWK gives the usual encoding. Undefined unless it is a P-256 key.
 */
function canonical(key: KeyObject): KeyObject | undefined {
  if (key.asymmetricKeyDetails?.namedCurve !== "prime256v1") return undefined;
  const create = key.type === "private" ? createPrivateKey : createPublicKey;
  return create({ format: "jwk", key: key.export({ format: "jwk" }) });
}

function publicKeyIn({ der }: Block): KeyObject | undefined {
  return attempt(() => createPublicKey({ key: der, format: "der", type: "spki" }));
}

function privateKeyIn({ der }: Block): KeyObject | undefined {
  const as = (type: "pkcs8" | "sec1" | "pkcs1"): KeyObject | undefined =>
    attempt(() => createPrivateKey({ key: der, format: "der", type }));
  return as("pkcs8") ?? as("sec1") ?? as("pkcs1");
}

/** Undefined unless the text holds one P-256 public key, and no other block. */
export function parseForeignPublicKey(text: string): KeyObject | undefined {
  const [block, another] = blocksIn(text);
  const key = block && !another ? publicKeyIn(block) : undefined;
  return key && canonical(key);
}

/**
 * Reads a private key in PKCS #8 or SEC 1 form. Parameters and certificates beside it are ignored.
 *
 * @throws `INVALID_SIGNING_KEY` unless the text holds exactly one unencrypted P-256 private key.
 */
export function parseSigningKey(text: string): KeyObject {
  const refusal = (cause: string, remedy: string): LeaseholdError =>
    new LeaseholdError("INVALID_SIGNING_KEY", `The signing key's file ${cause}.`, { remedy });
  const theRightOne = "Give the private key that signed your licence files, in PEM form.";
  if (/BEGIN ENCRYPTED PRIVATE KEY|Proc-Type: 4,ENCRYPTED/.test(text)) {
    throw refusal(
      "is encrypted",
      "Decrypt it on the way: `openssl pkey -in FILE | leasehold server init --signing-key - ...`.",
    );
  }
  const blocks = blocksIn(text);
  const [key, another] = blocks.flatMap((block) => privateKeyIn(block) ?? []);
  if (another) throw refusal("holds several private keys", theRightOne);
  if (!key) {
    const isPublic = blocks.some((block) => block.label === "CERTIFICATE" || publicKeyIn(block));
    throw refusal(
      isPublic ? "holds only a public key" : "holds no private key that can be read",
      theRightOne,
    );
  }
  const usable = canonical(key);
  if (usable) return usable;
  const kind = key.asymmetricKeyDetails?.namedCurve ?? key.asymmetricKeyType;
  throw refusal(`holds a key of the type ${kind}, and licences are signed with P-256`, theRightOne);
}
