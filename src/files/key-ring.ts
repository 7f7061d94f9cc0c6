/**
 * Master keys in the keystore. Each key has its own numbered entry, so that no key is lost when two processes
 * add one at the same time. The key with the highest number encrypts new files.
 */
import { keysDirectory } from "../keystore/directory.ts";
import type { Keystore } from "../keystore/keystore.ts";
import { type KeystoreContext, openNamespace } from "../keystore/open.ts";
import { assertOwner } from "../keystore/rewrite.ts";
import { type KeystoreLocation, locateContext } from "../keystore/system.ts";
import { LeaseholdError } from "../platform/errors.ts";
import { sha256 } from "../platform/hash.ts";
import { masterKeyId, type Ring, toRing } from "./master-key.ts";

const KEY = "master-key-";
const STORE = "store-";

const storeEntry = (root: string): string => STORE + sha256(root).slice(0, 32);

export class KeyRing {
  readonly paths: readonly string[];
  readonly #keystore: Keystore;
  readonly #context: KeystoreContext;

  constructor(keystore: Keystore, context: KeystoreContext) {
    this.#keystore = keystore;
    this.#context = context;
    this.paths = [context.dataDir];
  }

  async load(): Promise<Ring> {
    const keys = [...(await this.#entries(KEY)).values()];
    if (keys.length > 0) return toRing(keys);
    const { dataDir } = this.#context;
    throw new LeaseholdError("MASTER_KEY_MISSING", `No master key was given, and ${dataDir} has none.`, {
      remedy:
        "Give --key-file or set LEASEHOLD_MASTER_KEY. For new files, `leasehold files keygen` makes a key.",
    });
  }

  /** Adds a key, which becomes the one that encrypts new files. */
  async add(key: Uint8Array): Promise<void> {
    const [newest] = await this.#names(KEY);
    for (let number = Number(newest?.slice(KEY.length) ?? 0) + 1; ; number++) {
      const held = await this.#forWriting().create(KEY + String(number).padStart(6, "0"), key);
      if (held.equals(key)) return;
    }
  }

  async remove(id: string): Promise<void> {
    for (const [name, key] of await this.#entries(KEY)) {
      if (masterKeyId(key) === id) await this.#forWriting().delete(name);
    }
  }

  /** The roots of the stores that have been written with these keys. */
  async stores(): Promise<string[]> {
    return [...(await this.#entries(STORE)).values()].map(String);
  }

  async remember(root: string): Promise<void> {
    if (!(await this.#keystore.get(storeEntry(root)))) {
      await this.#forWriting().create(storeEntry(root), Buffer.from(root));
    }
    // Files are about to depend on the newest key, whose maker may have been killed before it was synced.
    await this.#context.disk.syncDirectory(keysDirectory(this.#context));
  }

  forget(root: string): Promise<void> {
    return this.#forWriting().delete(storeEntry(root));
  }

  #forWriting(): Keystore {
    assertOwner(this.#context);
    return this.#keystore;
  }

  async #names(prefix: string): Promise<string[]> {
    const names = await this.#keystore.list();
    return names
      .filter((name) => name.startsWith(prefix))
      .sort()
      .reverse();
  }

  async #entries(prefix: string): Promise<Map<string, Buffer>> {
    const entries = new Map<string, Buffer>();
    for (const name of await this.#names(prefix)) {
      const value = await this.#keystore.get(name);
      if (value) entries.set(name, value);
    }
    return entries;
  }
}

export async function openKeyRing(location: KeystoreLocation): Promise<KeyRing> {
  const context = await locateContext(location);
  return new KeyRing(await openNamespace(context, "files"), context);
}
