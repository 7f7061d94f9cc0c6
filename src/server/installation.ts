import type { Clock } from "../platform/clock.ts";
import { SECOND } from "../platform/duration.ts";
import type { Log } from "../platform/log.ts";
import type { Settings } from "../platform/settings/index.ts";
import { keyId, publicKeyPem } from "../protocol/keys.ts";
import type { VendorFile } from "../protocol/vendor.ts";
import { type Keyring, openKeyring } from "./keys/keyring.ts";
import type { Wrapper } from "./keys/wrapping.ts";
import { CLOCK_REMEDY, ClockGuard } from "./operations/clock-guard.ts";
import { type Facts, requireFacts } from "./operations/facts.ts";
import type { Store } from "./store/store.ts";

/** How long a node may go on without seeing what another has changed. */
const FRESH_FOR = SECOND;

interface Parts {
  store: Store;
  clock: Clock;
  log: Log;
  wrapper: Wrapper;
  settings: Settings;
}

/** A node's view of what all nodes share: the vendor's identity, its keys and the epoch. */
export class Installation {
  readonly #parts: Parts;
  readonly #guard: ClockGuard;
  #facts: Facts;
  #keys: Keyring;
  #readAt: number;
  #doubted = false;
  #readings = 0;
  #latestReading = 0;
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
    const doubt = this.#guard.doubt(this.#facts.time);
    if (doubt && !this.#doubted)
      this.#parts.log("warn", `The server is holding back: ${doubt}. ${CLOCK_REMEDY}`);
    if (!doubt && this.#doubted) this.#parts.log("info", "The server believes its clock again");
    this.#doubted = doubt !== undefined;
    return doubt;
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
    const reading = ++this.#readings;
    const facts = await requireFacts(this.#parts.store);
    // Two readings can finish in either order, and the later one must stand.
    if (reading < this.#latestReading) return;
    this.#latestReading = reading;
    if (JSON.stringify(facts.keys) !== JSON.stringify(this.#facts.keys)) this.#keys = this.#open(facts);
    this.#facts = facts;
    this.#readAt = this.#parts.clock.awake();
  }

  #open({ keys }: Facts): Keyring {
    return openKeyring(keys, this.#parts.wrapper, this.#parts.settings.server.sentinel_key);
  }
}
