/** Encrypts keys for one recipient, as compact JWE with ECDH-ES on P-256 and AES-256-GCM. */
import type { KeyObject } from "node:crypto";

// Only two entry points of jose are imported, and on first use, to keep an idle agent's memory small.

export async function encryptTo(publicKey: KeyObject, bytes: Uint8Array): Promise<string> {
  const { CompactEncrypt } = await import("jose/jwe/compact/encrypt");
  return new CompactEncrypt(bytes).setProtectedHeader({ alg: "ECDH-ES", enc: "A256GCM" }).encrypt(publicKey);
}

/** Undefined unless `jwe` was encrypted to this key. */
export async function decryptWith(privateKey: KeyObject, jwe: string): Promise<Buffer | undefined> {
  const { compactDecrypt } = await import("jose/jwe/compact/decrypt");
  const allowed = { keyManagementAlgorithms: ["ECDH-ES"], contentEncryptionAlgorithms: ["A256GCM"] };
  return compactDecrypt(jwe, privateKey, allowed).then(
    ({ plaintext }) => Buffer.from(plaintext),
    () => undefined,
  );
}
