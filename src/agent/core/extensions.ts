import type { KeyObject } from "node:crypto";
import type { Keystore } from "../../keystore/keystore.ts";
import { type LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import type { Log } from "../../platform/log.ts";
import type { Alert, DrmReply } from "../../protocol/drm.ts";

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

type ByExtension = Partial<Record<HeartbeatExtension["name"], JsonObject>>;

/** All the riders as one, with their failures kept from the licence. */
export class HeartbeatExtensions {
  readonly #log: Log;
  readonly #all: HeartbeatExtension[] = [];
  readonly #open = new Set<HeartbeatExtension>();

  constructor(log: Log) {
    this.#log = log;
  }

  add(extension: HeartbeatExtension): void {
    this.#all.push(extension);
  }

  /** Opens those that are not open yet. */
  open(keys: ExtensionKeys): Promise<void> {
    const closed = this.#all.filter((extension) => !this.#open.has(extension));
    return this.#each(closed, async (extension) => {
      await extension.open(keys);
      this.#open.add(extension);
    });
  }

  reports(): ByExtension {
    return Object.fromEntries([...this.#open].map((extension) => [extension.name, extension.report()]));
  }

  statuses(): ByExtension {
    return Object.fromEntries([...this.#open].map((extension) => [extension.name, extension.status?.()]));
  }

  alerts(): Alert[] {
    return this.#all.flatMap((extension) => extension.alerts?.() ?? []);
  }

  receive(reply: DrmReply, delivery: "network" | "file"): Promise<void> {
    return this.#each(this.#open, (extension) => extension.receive(reply[extension.name], delivery));
  }

  missed(error: LeaseholdError): void {
    for (const extension of this.#open) extension.missed?.(error);
  }

  forget(): Promise<void> {
    return this.#each(this.#open, (extension) => extension.forget());
  }

  close(): Promise<void> {
    return this.#each(this.#all, (extension) => extension.close?.());
  }

  async #each(
    extensions: Iterable<HeartbeatExtension>,
    work: (extension: HeartbeatExtension) => Promise<void> | undefined,
  ): Promise<void> {
    for (const extension of extensions) {
      try {
        await work(extension);
      } catch (thrown) {
        const { message, code } = toLeaseholdError(thrown);
        this.#log("error", message, { code, part: extension.name });
      }
    }
  }
}
