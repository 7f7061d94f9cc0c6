import type { Cancel } from "../../platform/clock.ts";
import type { Alert } from "../../protocol/drm.ts";
import type { Envelope, Trust } from "../../protocol/envelope.ts";
import type { Verdict } from "../../protocol/verdict.ts";

/** The verdict on the licence as a whole. */
export type LicenseVerdict = Omit<Verdict, "package">;

/** What the sockets, the watchdog and the riders see of the licence. Nothing here waits or touches the disk. */
export interface Licensing {
  verdict(name: string): Verdict;
  licenseVerdict(): LicenseVerdict;
  /**
   * What the vendor signed to back a yes at this moment: a lease, or a `HARDWARE_BOUND` licence that has
   * none. It is the same object until it changes. State adopted from Sentinel has none before its first heartbeat.
   */
  proof(): Envelope | undefined;
  /** The vendor's keys, less those that it has since retired. */
  trust(): Trust;
  /** The time that verdicts use, in milliseconds. A wrong wall clock can put it ahead for a while. */
  now(): number;
  /** The time that has certainly come, for steps that cannot be undone. Undefined before any proof. */
  provenTime(): number | undefined;
  /** Undefined until the state has been read. */
  machineId(): string | undefined;
  /** Whether the licence is one that heartbeats: activated, `STANDARD`, and not leased by file. */
  isOnline(): boolean;
  /** Milliseconds until the offline allowance ends. Undefined where none applies. */
  offlineTimeLeft(): number | undefined;
  /** The licence's alerts and every rider's. */
  alerts(): Alert[];
  /** Calls back whenever a verdict may have changed, by time alone too. */
  onChange(listener: () => void): Cancel;
  /** Asks for a heartbeat as soon as the one under way, if any, is over. */
  heartbeatSoon(): void;
}
