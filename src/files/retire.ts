/** Removes a master key from the keystore, after checking that no stored file needs it. */
import { resolve } from "node:path";
import { keyId, unwrap } from "../lxenc/file-key.ts";
import { parseHeader } from "../lxenc/header.ts";
import { storedHeader } from "../lxenc/metadata.ts";
import { LeaseholdError, messageOf } from "../platform/errors.ts";
import type { KeyRing } from "./key-ring.ts";
import { masterKeyId } from "./master-key.ts";
import { isPlaintext } from "./store/inspect.ts";
import { findRoot } from "./store/listing.ts";
import { sweep } from "./store/sweep.ts";

export interface RetireOptions {
  /** Stores to check, in addition to those that the key ring has recorded. */
  roots: string[];
  /** Recorded stores that no longer exist. They are not checked, and their records are removed. */
  forget: string[];
  /** Called after all checks have passed. If it throws, the key is kept. */
  confirm(): Promise<void>;
}

function inUse(message: string, remedy: string): LeaseholdError {
  return new LeaseholdError("MASTER_KEY_IN_USE", message, { remedy });
}

async function assertUnused(store: string, key: Uint8Array, named: boolean): Promise<void> {
  const root = await findRoot(store).catch((error: unknown) => {
    throw inUse(`Files in ${store} may need the key. ${messageOf(error)}`, "Mount it, or add --forget DIR.");
  });
  const { using, others, problems } = await sweep(
    { root, keyPaths: [] },
    {},
    { using: 0, others: 0 },
    {
      async file(source) {
        if (await isPlaintext(source)) return undefined;
        const header = parseHeader(await storedHeader(source));
        return header.ids?.key.equals(keyId(key)) || unwrap(header, key) ? "using" : "others";
      },
    },
  );
  if (using > 0) {
    throw inUse(
      `Files in ${root} still need the key: ${using}.`,
      `Run \`leasehold files rotate --root ${root}\`.`,
    );
  }
  for (const { name, error } of problems) {
    throw inUse(`${name} in ${root} may need the key. ${error}`, "Restore that file or remove it.");
  }
  // An empty directory may be the mount point of a disk that is not mounted.
  if (others === 0 && !named) {
    throw inUse(`${root} holds no encrypted file.`, "Mount it, or add --root DIR if it is really empty.");
  }
}

/** Returns the roots of the stores that were checked. */
export async function retireKey(ring: KeyRing, id: string, options: RetireOptions): Promise<string[]> {
  const keys = await ring.load();
  const key = keys.find((held) => masterKeyId(held) === id);
  if (!key) {
    throw new LeaseholdError("MASTER_KEY_UNKNOWN", "The keystore holds no master key with that id.", {
      remedy: "`leasehold files keys` lists the ids.",
    });
  }
  if (key === keys[0]) {
    throw inUse(
      "New files are written with this key.",
      "Add another with `files keygen --keystore`, then rotate.",
    );
  }
  const forgotten = options.forget.map((root) => resolve(root));
  const known = (await ring.stores()).filter((root) => !forgotten.includes(root));
  const named = await Promise.all(options.roots.map(findRoot));
  const stores = [...new Set([...known, ...named])];
  for (const store of stores) await assertUnused(store, key, named.includes(store));
  await options.confirm();
  for (const root of forgotten) await ring.forget(root);
  await ring.remove(id);
  return stores;
}
