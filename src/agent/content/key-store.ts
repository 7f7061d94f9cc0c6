/** Holds the content keys that came with the licence, and releases each only while its package is licensed. */
import { createSecretKey, type KeyObject } from "node:crypto";
import { decryptWith } from "../../keystore/jwe.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import { type ContentKeys, type ContentReport, decodeContentKeys } from "../../protocol/content.ts";
import { isText } from "../../protocol/shape.ts";
import { isPackageName } from "../../protocol/terms.ts";
import { REASONS } from "../../protocol/verdict.ts";
import type { Operation } from "../check/options.ts";
import type { ExtensionKeys, HeartbeatExtension } from "../core/extensions.ts";
import type { Licensing } from "../core/licensing.ts";

const ENTRY = "content-keys";

export class ContentKeyStore implements HeartbeatExtension {
  readonly name = "content";
  readonly #licensing: Licensing;
  #access: ExtensionKeys | undefined;
  #keys: ContentKeys = new Map();
  /**
   * The digest of the keys saved in the keystore. Undefined if saving failed: the keys are then used from memory
   * and requested again.
   */
  #digest: string | undefined;

  constructor(licensing: Licensing) {
    this.#licensing = licensing;
  }

  async open(access: ExtensionKeys): Promise<void> {
    this.#access = access;
    const stored = await access.keystore.get(ENTRY);
    const held = stored && decodeContentKeys(stored);
    [this.#keys, this.#digest] = [held?.keys ?? new Map(), held?.digest];
  }

  report(): ContentReport {
    return { digest: this.#digest };
  }

  reportForNewLicense(): ContentReport {
    return { digest: undefined };
  }

  async receive(grant: JsonObject | undefined): Promise<void> {
    if (!grant || !this.#access) return;
    const bytes = isText(grant.keys) ? await decryptWith(this.#access.encryptionKey, grant.keys) : undefined;
    const granted = bytes && decodeContentKeys(bytes);
    if (!bytes || !granted) {
      throw new LeaseholdError(
        "CONTENT_KEY_MISSING",
        "The content keys in the reply are not for this machine.",
      );
    }
    [this.#keys, this.#digest] = [granted.keys, undefined];
    await this.#access.keystore.set(ENTRY, bytes);
    this.#digest = granted.digest;
  }

  /** Deletes the keys after a revocation. The verdict already blocks their use, but they should not stay on disk. */
  missed(): void {
    if (this.#keys.size > 0 && this.#licensing.licenseVerdict().reason === "revoked")
      this.forget().catch(() => undefined);
  }

  status(): JsonObject {
    return { packages: [...this.#keys.keys()] };
  }

  async forget(): Promise<void> {
    [this.#keys, this.#digest] = [new Map(), undefined];
    await this.#access?.keystore.delete(ENTRY);
  }

  has(name: string): boolean {
    return this.#keys.has(name);
  }

  /** Returns the key that decrypts a package's content. */
  key(name: unknown): KeyObject {
    if (!isPackageName(name)) throw new LeaseholdError("USAGE", "That is not the name of a package.");
    const { licensed, reason } = this.#licensing.verdict(name);
    if (!licensed) {
      throw new LeaseholdError("NOT_LICENSED", `The content of ${name} does not open. ${REASONS[reason]}`, {
        remedy: "`leasehold agent status` says more.",
        details: { package: name, reason },
      });
    }
    const key = this.#keys.get(name);
    if (key) return createSecretKey(key);
    throw new LeaseholdError(
      "CONTENT_KEY_MISSING",
      `${name} is licensed, but its content key has not arrived.`,
      {
        remedy:
          "Run `leasehold agent sync`. With no network, send the vendor a file from `leasehold agent request`.",
      },
    );
  }

  /** The handler of `CONTENT_KEY` on the check socket. */
  readonly operation: Operation = (args) => ({ key: this.key(args.package).export().toString("base64url") });
}
