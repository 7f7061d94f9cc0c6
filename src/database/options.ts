import type { KeystoreLocation } from "../keystore/system.ts";
import type { DatabaseEvent } from "../protocol/snapshots-telemetry.ts";
import type { Reset } from "./storage/open.ts";

export type MaybePromise<T> = T | Promise<T>;

export interface CommonOptions extends KeystoreLocation {
  /** The content may be lost, as an anonymous cache's may: a file that cannot be read is set aside. */
  disposable?: boolean | undefined;
  /** Asked at opening. While it is false the database is in memory, and its file is left alone. */
  trusted?: boolean | (() => MaybePromise<boolean>) | undefined;
  /** False leaves rekeying to `rekey()` and `idle()`. */
  autoRekey?: boolean | undefined;
  /** The application's version, by which the server groups events. */
  appVersion?: string | undefined;
  onEvent?(event: DatabaseEvent): void;
  /** The file could not be read, so it was set aside for a new one. Called before rehydration. */
  onReset?(reset: Reset): void;
}
