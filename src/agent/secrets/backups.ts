/** Encrypted copies of the secrets' metadata. They never hold a secret. */
import { hkdfSync, type KeyObject } from "node:crypto";
import { join } from "node:path";
import { seal, unseal } from "../../platform/aead.ts";
import type { Disk } from "../../platform/disk.ts";
import { ensureDirectory, removeFile, replaceFile } from "../../platform/durable.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { formatKeyring, parseKeyring, withoutKeys } from "./format.ts";
import { activeIn, type Keyring } from "./keyring.ts";

const KEPT = 5;

export const backupsDirectory = (dataDir: string): string => join(dataDir, "secret-backups");

export class Backups {
  readonly #disk: Disk;
  readonly #directory: string;
  readonly #key: Buffer;

  /** The backup key is derived from the machine's key, so that it survives damage to the secrets' keystore entry. */
  constructor(disk: Disk, dataDir: string, machineKey: KeyObject) {
    this.#disk = disk;
    this.#directory = backupsDirectory(dataDir);
    const scalar = Buffer.from(machineKey.export({ format: "jwk" }).d ?? "", "base64url");
    this.#key = Buffer.from(hkdfSync("sha256", scalar, "", "leasehold secret backups", 32));
  }

  /**
   * Returns the newest readable backup. Returns an empty keyring if no backup is readable, and undefined if there
   * are none.
   */
  async restore(): Promise<Keyring | undefined> {
    const numbers = await this.#numbers();
    for (const number of numbers.toReversed()) {
      const keyring = await this.#read(this.#path(number)).catch(() => undefined);
      if (keyring) return keyring;
    }
    return numbers.length > 0 ? [] : undefined;
  }

  /**
   * Writes a backup. It is renamed into place, and the oldest is deleted, only after it has been read back
   * correctly.
   */
  async write(keyring: Keyring, agentId: string | undefined): Promise<void> {
    const metadata = withoutKeys(keyring);
    const summary = {
      agent_id: agentId,
      active_version: activeIn(keyring)?.version,
      grace_versions: keyring.filter(({ state }) => state === "grace").map(({ version }) => version),
      last_rotation: keyring.at(-1)?.created_at,
    };
    await ensureDirectory(this.#disk, this.#directory);
    const numbers = await this.#numbers();
    const temporary = join(this.#directory, "next.tmp");
    const content = seal(this.#key, formatKeyring(metadata, summary));
    await replaceFile(this.#disk, this.#path((numbers.at(-1) ?? 0) + 1), content, {
      temporary,
      beforeRename: async () => {
        if (JSON.stringify(await this.#read(temporary)) === JSON.stringify(metadata)) return;
        throw new LeaseholdError(
          "IO_FAILED",
          "A backup of the secrets' metadata did not read back as written.",
        );
      },
    });
    for (const number of numbers.slice(0, 1 - KEPT)) await removeFile(this.#disk, this.#path(number));
  }

  async delete(): Promise<void> {
    for (const number of await this.#numbers()) await removeFile(this.#disk, this.#path(number));
  }

  async #numbers(): Promise<number[]> {
    const names = await this.#disk.list(this.#directory);
    return names
      .flatMap((name) => /^(\d{9})\.enc$/.exec(name)?.slice(1).map(Number) ?? [])
      .sort((a, b) => a - b);
  }

  #path(number: number): string {
    return join(this.#directory, `${String(number).padStart(9, "0")}.enc`);
  }

  async #read(path: string): Promise<Keyring | undefined> {
    const sealed = await this.#disk.read(path);
    const bytes = sealed && unseal(this.#key, sealed);
    return bytes && parseKeyring(bytes);
  }
}
