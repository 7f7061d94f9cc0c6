/**
 * Named bytes, in one namespace of one backend.
 *
 * There are four ways not to get a key, and they are never confused. A key that is certainly not there
 * is `undefined`. The others throw `KEYSTORE_LOCKED`, `KEYSTORE_UNREACHABLE` or `KEYSTORE_CORRUPT`, and
 * are no reason to make a new key. `KEYSTORE_RESET` alone says that the keys are gone, with a cleared
 * TPM or an emptied OS keystore: after `setAside` the namespace starts afresh.
 */
export interface Keystore {
  /** `file`, `os` or `tpm`; `auto` until a first key makes the choice. */
  readonly backend: string;
  get(name: string): Promise<Buffer | undefined>;
  set(name: string, value: Uint8Array): Promise<void>;
  /** Stores `value` unless the name has one, and returns what the name holds afterwards. Atomic between processes. */
  create(name: string, value: Uint8Array): Promise<Buffer>;
  delete(name: string): Promise<void>;
  list(): Promise<string[]>;
  /** Moves one entry, or else the whole namespace, out of the way so that it can start afresh. Nothing is deleted. */
  setAside(name?: string): Promise<void>;
}
