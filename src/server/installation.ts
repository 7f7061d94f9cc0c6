import type { Clock } from "../platform/clock.ts";
import { SECOND } from "../platform/duration.ts";
import { LeaseholdError } from "../platform/errors.ts";
import type { Settings } from "../platform/settings/index.ts";
import { keyId, publicKeyPem } from "../protocol/keys.ts";
import type { VendorFile } from "../protocol/vendor.ts";
import { type Keyring, openKeyring } from "./keys/keyring.ts";
import type { Wrapper } from "./keys/wrapping.ts";
import { ClockGuard } from "./operations/clock-guard.ts";
import { type Facts, readFacts } from "./operations/facts.ts";
import type { Store } from "./store/store.ts";

/** How long a node may go on without seeing what another has changed. */
const FRESH_FOR = SECOND;

interface Parts {
  store: Store;
  clock: Clock;
  wrapper: Wrapper;
  settings: Settings;
}

export function notInitialized(where: string): LeaseholdError {
  return new LeaseholdError("SERVER_NOT_INITIALIZED", `There is no server in ${where}.`, {
    remedy: "Check --data-dir and server.database_url, or make one with `leasehold server init`.",
  });
}

/** A node's view of what all nodes share: the vendor's identity, its keys and the epoch. */
export class Installation {
  readonly #parts: Parts;
  readonly #guard: ClockGuard;
  #facts: Facts;
  #keys: Keyring;
  #readAt: number;
  #reading: Promise<void> | undefined;

  constructor(parts: Parts, facts: Facts) {
    this.#parts = parts;
    this.#guard = new ClockGuard(parts.clock);
    this.#facts = facts;
    this.#keys = this.#open(facts);
    this.#readAt = parts.clock.awake();
    this.clockDoubt();
  }

  get keys(): Keyring {
    return this.#keys;
  }

  /** Changes when a backup is restored. */
  get epoch(): string {
    return this.#facts.epoch;
  }

  get serverUrl(): string {
    return this.#facts.vendor.server_url;
  }

  get appName(): string {
    return this.#facts.vendor.app_name;
  }

  /** The vendor file as it would be shipped today. */
  vendorFile(): VendorFile {
    const { keys, retired = [] } = this.#keys.trust;
    const live = keys.filter((key) => !retired.includes(keyId(key)));
    return {
      keys: live.slice(-32).map(publicKeyPem),
      root: this.#facts.keys.root,
      ...(retired.length > 0 && { retired: [...retired] }),
      ...this.#facts.vendor,
    };
  }

  /** Why this node does not believe its clock, if it does not. */
  clockDoubt(): string | undefined {
    return this.#guard.doubt(this.#facts.time);
  }

  /** Reads the facts again if they may be stale. Never call it inside a transaction. */
  refresh(): Promise<void> | undefined {
    if (this.#parts.clock.awake() - this.#readAt < FRESH_FOR) return undefined;
    this.#reading ??= this.reload().finally(() => {
      this.#reading = undefined;
    });
    return this.#reading;
  }

  async reload(): Promise<void> {
    const facts = await readFacts(this.#parts.store);
    if (!facts) throw notInitialized("the database");
    if (JSON.stringify(facts.keys) !== JSON.stringify(this.#facts.keys)) this.#keys = this.#open(facts);
    this.#facts = facts;
    this.#readAt = this.#parts.clock.awake();
  }

  #open({ keys }: Facts): Keyring {
    return openKeyring(keys, this.#parts.wrapper, this.#parts.settings.server.sentinel_key);
  }
}
