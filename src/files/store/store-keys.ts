import { hasCode, LeaseholdError } from "../../platform/errors.ts";
import type { KeySource } from "../key-source.ts";
import type { Ring } from "../master-key.ts";

const FRESH_MILLISECONDS = 1000;

/**
 * Caches a store's keys and reloads them when they may have changed, so that a running program sees a
 * rotation.
 */
export class StoreKeys {
  readonly source: KeySource;
  #ring: Ring;
  #readAt = performance.now();
  #remembered = false;

  constructor(source: KeySource, ring: Ring) {
    this.source = source;
    this.#ring = ring;
  }

  async reload(): Promise<Ring> {
    this.#ring = await this.source.load();
    this.#readAt = performance.now();
    return this.#ring;
  }

  /**
   * Returns keys that were read less than a second ago, so that a file is not encrypted with a retired key.
   */
  async forWriting(root: string): Promise<Ring> {
    if (!this.#remembered) await this.source.remember?.(root);
    this.#remembered = true;
    return performance.now() - this.#readAt < FRESH_MILLISECONDS ? this.#ring : this.reload();
  }

  /** Throws if `key` has been retired, which can happen during a long write. */
  async confirm(root: string, key: Uint8Array): Promise<void> {
    if ((await this.forWriting(root)).some((held) => Buffer.compare(held, key) === 0)) return;
    throw new LeaseholdError("WRONG_KEY", "The master key was retired while the file was being written.", {
      remedy: "Write the file again.",
    });
  }

  async reading<T>(read: (ring: Ring) => Promise<T>): Promise<T> {
    try {
      return await read(this.#ring);
    } catch (error) {
      if (!hasCode(error, "WRONG_KEY")) throw error;
      return read(await this.reload().catch(() => Promise.reject(error)));
    }
  }
}
