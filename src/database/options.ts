import type { KeystoreLocation } from "../keystore/system.ts";
import type { DatabaseEvent } from "../protocol/snapshots-telemetry.ts";
import type { RekeyStatus } from "./rekey/status.ts";
import type { Reset } from "./storage/open.ts";

export type MaybePromise<T> = T | Promise<T>;

export interface CommonOptions extends KeystoreLocation {
  /** True if the content may be lost, as in a cache. An unreadable file is then moved aside and replaced. */
  disposable?: boolean | undefined;
  /**
   * Whether this device may store the data. It is evaluated once, when opening. If false, the database is in
   * memory and its file is not touched.
   */
  trusted?: boolean | (() => MaybePromise<boolean>) | undefined;
  /** If false, a rekey runs only when the application calls `rekey()` or `idle()`. */
  autoRekey?: boolean | undefined;
  /**
   * Returns whether a rekey that is due may start now: for example, only while the device is idle, on mains
   * power and online. Anything but true, or an error, defers it. `rekey()` does not ask.
   */
  mayRekey?(status: RekeyStatus): MaybePromise<boolean>;
  /** The application's version, by which the server groups events. */
  appVersion?: string | undefined;
  onEvent?(event: DatabaseEvent): void;
  /** Called after an unreadable file was moved aside and replaced, and before rehydration. */
  onReset?(reset: Reset): void;
}
