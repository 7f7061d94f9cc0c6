/** The three keys that the agent keeps in its keystore. */
import { createPrivateKey, type KeyObject, randomBytes } from "node:crypto";
import type { Keystore } from "../../keystore/keystore.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { generatePrivateKey, privateKeyPem } from "../../protocol/keys.ts";

export const STATE_KEY = "state-encryption-key";
export const MACHINE_KEY = "machine-private-key";
const ENCRYPTION_KEY = "machine-encryption-key";

export interface MachineKeys {
  keystore: Keystore;
  stateKey: Buffer;
  /** Signs requests. The seat belongs to this key. */
  machineKey: KeyObject;
  encryptionKey: KeyObject;
}

function unusable(name: string, cause?: unknown): LeaseholdError {
  return new LeaseholdError("KEYSTORE_CORRUPT", `The keystore's ${name} is not a key.`, { cause });
}

/** Reads the keys, and makes those that are missing. */
export async function provideKeys(keystore: Keystore): Promise<MachineKeys> {
  const provide = async (name: string, make: () => Buffer): Promise<Buffer> =>
    (await keystore.get(name)) ?? keystore.create(name, make());
  const privateKey = async (name: string): Promise<KeyObject> => {
    const pem = await provide(name, () => Buffer.from(privateKeyPem(generatePrivateKey())));
    try {
      return createPrivateKey(pem);
    } catch (cause) {
      throw unusable(name, cause);
    }
  };
  const stateKey = await provide(STATE_KEY, () => randomBytes(32));
  if (stateKey.length !== 32) throw unusable(STATE_KEY);
  return {
    keystore,
    stateKey,
    machineKey: await privateKey(MACHINE_KEY),
    encryptionKey: await privateKey(ENCRYPTION_KEY),
  };
}
