/**
 * Stores named binary values in one namespace of one backend.
 *
 * A missing key is never confused with a failure. `get` returns `undefined` only if the key certainly does
 * not exist. `KEYSTORE_LOCKED`, `KEYSTORE_UNREACHABLE` and `KEYSTORE_CORRUPT` mean that the key may still
 * exist, so do not create a new one. Only `KEYSTORE_RESET` means that the keys are lost, because the TPM was
 * cleared or the OS keystore was emptied. Call `setAside` then to start with an empty namespace.
 *
 * A method that reads the namespace throws `UNSUPPORTED_VERSION` if a later release wrote it. A method that
 * writes can throw `PERMISSION_DENIED`, `READ_ONLY` or `DISK_FULL`.
 */
export interface Keystore {
  /** `file`, `os` or `tpm`. It is `auto` until the first key is stored and a backend is chosen. */
  readonly backend: string;
  /**
   * Returns an entry's value, or undefined if there is no such entry.
   *
   * @param name The entry's name.
   * @throws `KEYSTORE_LOCKED`, `KEYSTORE_UNREACHABLE`, `KEYSTORE_CORRUPT` or `KEYSTORE_RESET`.
   */
  get(name: string): Promise<Buffer | undefined>;
  /**
   * Stores a value durably, replacing any previous value.
   *
   * @param name 1 to 256 characters.
   * @param value At most 1 MiB.
   * @throws `USAGE` if the name or the value is outside these limits.
   * @throws `KEYSTORE_LOCKED`, `KEYSTORE_UNREACHABLE`, `KEYSTORE_CORRUPT` or `KEYSTORE_RESET`.
   */
  set(name: string, value: Uint8Array): Promise<void>;
  /**
   * Stores a value unless the entry exists, and returns the entry's value. This is atomic between processes.
   *
   * @param name 1 to 256 characters.
   * @param value At most 1 MiB.
   * @throws `USAGE` if the name or the value is outside these limits.
   * @throws `KEYSTORE_LOCKED`, `KEYSTORE_UNREACHABLE`, `KEYSTORE_CORRUPT` or `KEYSTORE_RESET`.
   */
  create(name: string, value: Uint8Array): Promise<Buffer>;
  /**
   * Deletes an entry. It does nothing if there is no such entry.
   *
   * @param name The entry's name.
   * @throws `KEYSTORE_UNREACHABLE` or `KEYSTORE_CORRUPT`.
   */
  delete(name: string): Promise<void>;
  /**
   * Returns the names of the entries, sorted.
   *
   * @throws `KEYSTORE_UNREACHABLE` or `KEYSTORE_CORRUPT`.
   */
  list(): Promise<string[]>;
  /**
   * Moves an entry or the whole namespace to a backup file, so that it can be created again. Nothing is
   * deleted.
   *
   * @param name The entry to move. If omitted, the whole namespace is moved.
   * @throws `KEYSTORE_UNREACHABLE`, or `KEYSTORE_CORRUPT` if `name` is given and the namespace's file is
   *   damaged.
   */
  setAside(name?: string): Promise<void>;
}
