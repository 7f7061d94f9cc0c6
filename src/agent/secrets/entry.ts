/**
 * The keyring's entry in the keystore. It is one entry, so that every change is one atomic write. An entry
 * that cannot be read is never overwritten: the keyring moves on to `secrets.2`, and so forth.
 */
import type { Keystore } from "../../keystore/keystore.ts";
import { hasCode } from "../../platform/errors.ts";
import { formatKeyring, hasItsKeys, parseKeyring } from "./format.ts";
import type { Keyring } from "./keyring.ts";

const MOST_GENERATIONS = 16;

const nameOf = (generation: number): string => (generation === 1 ? "secrets" : `secrets.${generation}`);

export type Found = Keyring | "missing" | "corrupt";

export class KeyringEntry {
  readonly #keystore: Keystore;
  #generation = 1;

  constructor(keystore: Keystore) {
    this.#keystore = keystore;
  }

  /** Throws when the keystore is locked or silent, which says nothing about the secrets. */
  async read(): Promise<Found> {
    let latest: Found = "missing";
    for (let generation = 1; generation <= MOST_GENERATIONS; generation++) {
      const found = await this.#readGeneration(generation);
      if (found === "missing") break;
      latest = found;
      this.#generation = Math.min(MOST_GENERATIONS, found === "corrupt" ? generation + 1 : generation);
    }
    return latest;
  }

  write(keyring: Keyring): Promise<void> {
    return this.#keystore.set(nameOf(this.#generation), formatKeyring(keyring));
  }

  async delete(): Promise<void> {
    // Oldest first, so that a crash cannot make an older keyring the latest again.
    for (let generation = 1; generation <= this.#generation; generation++) {
      await this.#keystore.delete(nameOf(generation));
    }
    this.#generation = 1;
  }

  async #readGeneration(generation: number): Promise<Found> {
    const name = nameOf(generation);
    try {
      // A desktop's keystore that is still starting has been seen to answer "nothing" once.
      const bytes = (await this.#keystore.get(name)) ?? (await this.#keystore.get(name));
      if (!bytes) return "missing";
      const keyring = parseKeyring(bytes);
      return keyring && hasItsKeys(keyring) ? keyring : "corrupt";
    } catch (error) {
      if (hasCode(error, "KEYSTORE_CORRUPT")) return "corrupt";
      throw error;
    }
  }
}
