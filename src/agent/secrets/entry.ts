/** The keyring's entry in the keystore. It is one entry, so that every change is one atomic write. */
import type { Keystore } from "../../keystore/keystore.ts";
import { hasCode } from "../../platform/errors.ts";
import { hasItsKeys, parseKeyring } from "./format.ts";
import type { Keyring } from "./keyring.ts";

export const ENTRY = "secrets";

/** Throws when the keystore is locked or silent, which says nothing about the secrets. */
export async function readEntry(keystore: Keystore): Promise<Keyring | "missing" | "corrupt"> {
  try {
    // One empty answer is not believed: a desktop's keystore that is still starting can give one.
    const bytes = (await keystore.get(ENTRY)) ?? (await keystore.get(ENTRY));
    if (!bytes) return "missing";
    const keyring = parseKeyring(bytes);
    return keyring && hasItsKeys(keyring) ? keyring : "corrupt";
  } catch (error) {
    if (hasCode(error, "KEYSTORE_CORRUPT")) return "corrupt";
    throw error;
  }
}
