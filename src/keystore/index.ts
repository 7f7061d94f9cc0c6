import type { Keystore } from "./keystore.ts";
import { type Namespace, openNamespace } from "./open.ts";
import { type KeystoreLocation, locateContext } from "./system.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { Keystore, KeystoreLocation, Namespace };

export interface KeystoreOptions extends KeystoreLocation {
  namespace: Namespace;
}

/** Opens one namespace of the keystore that `leasehold` uses for the same data directory. */
export async function openKeystore(options: KeystoreOptions): Promise<Keystore> {
  return openNamespace(await locateContext(options), options.namespace);
}
