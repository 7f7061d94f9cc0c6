import type { Keystore } from "./keystore.ts";
import { type Namespace, openNamespace } from "./open.ts";
import { type KeystoreLocation, locateContext } from "./system.ts";

export { LeaseholdError } from "../platform/errors.ts";
export type { Keystore, KeystoreLocation, Namespace };

export interface KeystoreOptions extends KeystoreLocation {
  namespace: Namespace;
}

/**
 * Opens one namespace of the keystore that `leasehold` uses for the same data directory. It writes nothing
 * and does not contact the backend, so a locked or damaged keystore is reported by the first method call.
 *
 * @param options The namespace (`agent`, `files`, `files/NAME` or `database/NAME`) and the data directory.
 * @throws `USAGE` if the namespace is not valid.
 * @throws `INVALID_SETTING` or `INVALID_VENDOR_FILE` if the configuration is not valid.
 * @example
 * const keystore = await openKeystore({ appName: "acme", namespace: "files/scans" });
 * const key = await keystore.create("main", randomBytes(32));
 */
export async function openKeystore(options: KeystoreOptions): Promise<Keystore> {
  return openNamespace(await locateContext(options), options.namespace);
}
