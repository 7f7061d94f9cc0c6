import type { Cancel } from "../../platform/timer.ts";
import type { Alert } from "../../protocol/drm.ts";
import type { Envelope, Trust } from "../../protocol/envelope.ts";
import type { Verdict } from "../../protocol/verdict.ts";

/** The verdict on the licence as a whole. */
export type LicenseVerdict = Omit<Verdict, "package">;

/**
 * The view of the licence used by the sockets, the watchdog and the extensions. No method blocks or touches the
 * disk.
 */
export interface Licensing {
  verdict(name: string): Verdict;
  licenseVerdict(): LicenseVerdict;
  /**
   * The vendor-signed document that supports the current licensed verdict: a lease, or a `HARDWARE_BOUND` licence
   * that has no lease. The same object is returned until the document changes. State imported from Sentinel has no
   * proof before its first heartbeat.
   */
  proof(): Envelope | undefined;
  /** The lease whose terms apply, if that is a newer one than `proof` and has itself run out. */
  proofOfTerms(): Envelope | undefined;
  /** The vendor's public keys, without those that the vendor has retired. */
  trust(): Trust;
  /** The time that verdicts use, in milliseconds. A wrong wall clock can put it ahead for a while. */
  now(): number;
  /**
   * A lower bound on the true time, for steps that cannot be undone. Undefined until the vendor has signed a time.
   */
  provenTime(): number | undefined;
  /** Undefined until the state has been read. */
  machineId(): string | undefined;
  /** Whether the licence uses heartbeats: it is activated, `STANDARD`, and not leased by file. */
  isOnline(): boolean;
  /** Milliseconds until the offline allowance ends. Undefined where none applies. */
  offlineTimeLeft(): number | undefined;
  /** The alerts of the licence and of every extension. */
  alerts(): Alert[];
  /** Calls the listener whenever a verdict may have changed, including when only time has passed. */
  onChange(listener: () => void): Cancel;
  /** Requests a heartbeat. If one is in progress, the new one follows it. */
  heartbeatSoon(): void;
}
