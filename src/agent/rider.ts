import type { KeyObject } from "node:crypto";
import type { Keystore } from "../keystore/keystore.ts";
import type { LeaseholdError } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import type { Alert } from "../protocol/drm.ts";

export interface ExtensionKeys {
  /** The agent's namespace. A rider starts the names of its entries with its own. */
  keystore: Keystore;
  /** Opens what the server encrypts to this machine. */
  encryptionKey: KeyObject;
}

/**
 * A part of the agent that travels with activations and heartbeats, in the field that bears its name.
 * The agent makes one asynchronous call at a time, and logs what a rider throws: no rider can cost a
 * machine its licence.
 */
export interface HeartbeatExtension {
  readonly name: "secrets" | "content";
  /** The keystore is open and the state read. Called again until it succeeds. */
  open(keys: ExtensionKeys): Promise<void>;
  /** What to tell the server in the next request. */
  report(): JsonObject | undefined;
  /** Its part of a verified `ACTIVE` reply, once proven time has taken that reply in. */
  receive(grant: JsonObject | undefined, delivery: "network" | "file"): Promise<void>;
  /** A request that carried its report got no `ACTIVE` reply. */
  missed?(error: LeaseholdError): void;
  alerts?(): Alert[];
  /** Shown in `agent status`, under the rider's name. */
  status?(): JsonObject;
  /** The machine has left the licence, or moved to another: delete what came with it. */
  forget(): Promise<void>;
  close?(): Promise<void>;
}
