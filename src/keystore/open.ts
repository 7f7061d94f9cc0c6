import { LeaseholdError } from "../platform/errors.ts";
import { isNamespace, type KeystoreContext, type Namespace } from "./context.ts";
import {
  copyEntriesAside,
  readNamespaceFile,
  setNamespaceFileAside,
  syncNamespaceFile,
  withKeystoreLock,
  writeNamespaceFile,
} from "./directory.ts";
import type { Keystore } from "./keystore.ts";
import { isHostBound, type NamespaceFile, openValue, openValues, putValue } from "./namespace-file.ts";
import { assertKeyFile, fetchKey, newNamespaceFile } from "./namespace-key.ts";
import { readRecord, recordOrChoice, writeRecord } from "./record.ts";

export type { KeystoreContext, Namespace };

const MAX_NAMESPACE = 200;
const MAX_NAME = 256;
const MAX_VALUE = 1024 * 1024;

/**
 * Opens one namespace, in the backend that is recorded for the data directory. It writes nothing and does not
 * contact the backend, so a locked or damaged keystore is reported by the first method call.
 */
export async function openNamespace(context: KeystoreContext, namespace: Namespace): Promise<Keystore> {
  if (!isNamespace(namespace) || encodeURIComponent(namespace).length > MAX_NAMESPACE) {
    throw new LeaseholdError(
      "USAGE",
      `A keystore namespace is agent, files, files/NAME or database/NAME, of at most ${MAX_NAMESPACE} URL-encoded characters.`,
    );
  }
  const record = await readRecord(context).catch(() => undefined);
  return new NamespaceKeystore(context, namespace, record?.backend ?? context.settings.backend);
}

class NamespaceKeystore implements Keystore {
  backend: string;
  readonly #context: KeystoreContext;
  readonly #namespace: Namespace;
  /**
   * The namespace key, cached so that the backend is asked once. A migration changes `claim`, which
   * invalidates it.
   */
  #cached: { claim: string; key: Buffer } | undefined;
  #warned = false;

  constructor(context: KeystoreContext, namespace: Namespace, backend: string) {
    this.backend = backend;
    this.#context = context;
    this.#namespace = namespace;
  }

  async get(name: string): Promise<Buffer | undefined> {
    const namespaceFile = await this.#read();
    if (!namespaceFile?.entries.has(name)) return undefined;
    try {
      return openValue(namespaceFile, await this.#keyOf(namespaceFile), name);
    } catch (error) {
      // A concurrent migration may have removed the key from the previous backend. If so, try again.
      if (JSON.stringify((await this.#read())?.claim) === JSON.stringify(namespaceFile.claim)) throw error;
      return this.get(name);
    }
  }

  async list(): Promise<string[]> {
    return [...((await this.#read())?.entries.keys() ?? [])].sort();
  }

  set(name: string, value: Uint8Array): Promise<void> {
    return withKeystoreLock(this.#context, async () => this.#store(await this.#read(), name, value));
  }

  create(name: string, value: Uint8Array): Promise<Buffer> {
    return withKeystoreLock(this.#context, async () => {
      const namespaceFile = await this.#read();
      if (namespaceFile?.entries.has(name)) {
        await syncNamespaceFile(this.#context, namespaceFile);
        return openValue(namespaceFile, await this.#keyOf(namespaceFile), name);
      }
      await this.#store(namespaceFile, name, value);
      return Buffer.from(value);
    });
  }

  delete(name: string): Promise<void> {
    return withKeystoreLock(this.#context, async () => {
      const namespaceFile = await this.#read();
      if (namespaceFile?.entries.delete(name)) await writeNamespaceFile(this.#context, namespaceFile);
    });
  }

  setAside(name?: string): Promise<void> {
    return withKeystoreLock(this.#context, async () => {
      if (name === undefined) return setNamespaceFileAside(this.#context, this.#namespace);
      const namespaceFile = await this.#read();
      if (!namespaceFile?.entries.has(name)) return;
      await copyEntriesAside(this.#context, namespaceFile, [name]);
      namespaceFile.entries.delete(name);
      await writeNamespaceFile(this.#context, namespaceFile);
    });
  }

  async #read(): Promise<NamespaceFile | undefined> {
    const namespaceFile = await readNamespaceFile(this.#context, this.#namespace);
    if (namespaceFile) this.backend = namespaceFile.backend;
    return namespaceFile;
  }

  async #keyOf(namespaceFile: NamespaceFile): Promise<Buffer> {
    const claim = JSON.stringify(namespaceFile.claim);
    if (this.#cached?.claim !== claim)
      this.#cached = { claim, key: await fetchKey(this.#context, namespaceFile) };
    return this.#cached.key;
  }

  /**
   * Creates the namespace. The backend is recorded only after it has worked, so a wrong setting can still be
   * corrected.
   */
  async #start(): Promise<NamespaceFile> {
    const record = await recordOrChoice(this.#context);
    if (record.backend === "file" && this.#namespace !== "agent") await assertKeyFile(this.#context);
    const { namespaceFile, key } = await newNamespaceFile(this.#context, this.#namespace, record);
    await writeRecord(this.#context, record);
    this.#cached = { claim: JSON.stringify(namespaceFile.claim), key };
    this.backend = namespaceFile.backend;
    return namespaceFile;
  }

  async #store(existing: NamespaceFile | undefined, name: string, value: Uint8Array): Promise<void> {
    if (!name || name.length > MAX_NAME || !(value instanceof Uint8Array) || value.length > MAX_VALUE) {
      const limits = `a name of 1 to ${MAX_NAME} characters, and at most ${MAX_VALUE} bytes`;
      throw new LeaseholdError("USAGE", `A keystore entry has ${limits}.`);
    }
    const namespaceFile = existing ?? (await this.#start());
    const key = await this.#keyOf(namespaceFile);
    // A key can be derived from any host id, even a wrong one. Decrypt the existing values first: this throws
    // if the key is wrong.
    if (isHostBound(namespaceFile)) openValues(namespaceFile, key);
    putValue(namespaceFile, key, name, value);
    await writeNamespaceFile(this.#context, namespaceFile);
    if (this.#namespace !== "agent" && namespaceFile.recovery.size === 0 && !this.#warned) this.#warnOfLoss();
  }

  #warnOfLoss(): void {
    this.#warned = true;
    const flag = this.#namespace.startsWith("database") ? " --databases" : "";
    this.#context.log(
      "warn",
      `No recovery key opens the keys of ${this.#namespace}: if this keystore is lost, so is the data. Run \`leasehold keystore recovery create${flag}\`.`,
    );
  }
}
