import { LeaseholdError } from "../platform/errors.ts";
import { isNamespace, type KeystoreContext, type Namespace } from "./context.ts";
import { copyEntriesAside, readVault, setVaultAside, underLock, writeVault } from "./directory.ts";
import type { Keystore } from "./keystore.ts";
import { isHostBound, openValue, openValues, putValue, type Vault } from "./namespace-file.ts";
import { assertKeyFile, fetchKey, newVault } from "./namespace-key.ts";
import { readRecord, recordOrChoice, writeRecord } from "./record.ts";

export type { KeystoreContext, Namespace };

const MAX_NAMESPACE = 200;
const MAX_NAME = 256;
const MAX_VALUE = 1024 * 1024;

/**
 * Opens one namespace, in the backend that the data directory is recorded to use. Opening writes nothing
 * and asks no backend, so a locked or damaged keystore shows at the first call.
 */
export async function openNamespace(context: KeystoreContext, namespace: Namespace): Promise<Keystore> {
  if (!isNamespace(namespace) || encodeURIComponent(namespace).length > MAX_NAMESPACE) {
    throw new LeaseholdError(
      "USAGE",
      `A keystore namespace is agent, files, files/NAME or database/NAME, of at most ${MAX_NAMESPACE} URL-encoded characters.`,
    );
  }
  const record = await readRecord(context).catch(() => undefined);
  return new VaultKeystore(context, namespace, record?.backend ?? context.settings.backend);
}

class VaultKeystore implements Keystore {
  backend: string;
  readonly #context: KeystoreContext;
  readonly #namespace: Namespace;
  /** The backend is asked once. A migration changes the claim, and it is asked again. */
  #cached: { claim: string; key: Buffer } | undefined;
  #warned = false;

  constructor(context: KeystoreContext, namespace: Namespace, backend: string) {
    this.backend = backend;
    this.#context = context;
    this.#namespace = namespace;
  }

  async get(name: string): Promise<Buffer | undefined> {
    const vault = await this.#read();
    if (!vault?.entries.has(name)) return undefined;
    try {
      return openValue(vault, await this.#keyOf(vault), name);
    } catch (error) {
      // A migration that ran meanwhile has taken the key from the former backend.
      if (JSON.stringify((await this.#read())?.claim) === JSON.stringify(vault.claim)) throw error;
      return this.get(name);
    }
  }

  async list(): Promise<string[]> {
    return [...((await this.#read())?.entries.keys() ?? [])].sort();
  }

  set(name: string, value: Uint8Array): Promise<void> {
    return underLock(this.#context, async () => this.#store(await this.#read(), name, value));
  }

  create(name: string, value: Uint8Array): Promise<Buffer> {
    return underLock(this.#context, async () => {
      const vault = await this.#read();
      if (vault?.entries.has(name)) return openValue(vault, await this.#keyOf(vault), name);
      await this.#store(vault, name, value);
      return Buffer.from(value);
    });
  }

  delete(name: string): Promise<void> {
    return underLock(this.#context, async () => {
      const vault = await this.#read();
      if (vault?.entries.delete(name)) await writeVault(this.#context, vault);
    });
  }

  setAside(name?: string): Promise<void> {
    return underLock(this.#context, async () => {
      if (name === undefined) return setVaultAside(this.#context, this.#namespace);
      const vault = await this.#read();
      if (!vault?.entries.has(name)) return;
      await copyEntriesAside(this.#context, vault, [name]);
      vault.entries.delete(name);
      await writeVault(this.#context, vault);
    });
  }

  async #read(): Promise<Vault | undefined> {
    const vault = await readVault(this.#context, this.#namespace);
    if (vault) this.backend = vault.backend;
    return vault;
  }

  async #keyOf(vault: Vault): Promise<Buffer> {
    const claim = JSON.stringify(vault.claim);
    if (this.#cached?.claim !== claim) this.#cached = { claim, key: await fetchKey(this.#context, vault) };
    return this.#cached.key;
  }

  /** The backend is recorded only once it has worked, so a wrong first choice can still be corrected. */
  async #start(): Promise<Vault> {
    const record = await recordOrChoice(this.#context);
    if (record.backend === "file" && this.#namespace !== "agent") await assertKeyFile(this.#context);
    const { vault, key } = await newVault(this.#context, this.#namespace, record);
    await writeRecord(this.#context, record);
    this.#cached = { claim: JSON.stringify(vault.claim), key };
    this.backend = vault.backend;
    return vault;
  }

  async #store(existing: Vault | undefined, name: string, value: Uint8Array): Promise<void> {
    if (!name || name.length > MAX_NAME || !(value instanceof Uint8Array) || value.length > MAX_VALUE) {
      const limits = `a name of 1 to ${MAX_NAME} characters, and at most ${MAX_VALUE} bytes`;
      throw new LeaseholdError("USAGE", `A keystore entry has ${limits}.`);
    }
    const vault = existing ?? (await this.#start());
    const key = await this.#keyOf(vault);
    // Any host id yields a key. Only the values can tell that it is the wrong one, and then this throws.
    if (isHostBound(vault)) openValues(vault, key);
    putValue(vault, key, name, value);
    await writeVault(this.#context, vault);
    if (this.#namespace !== "agent" && vault.recovery.size === 0 && !this.#warned) this.#warnOfLoss();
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
